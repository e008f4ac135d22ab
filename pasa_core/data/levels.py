"""One spelling and one order for the levels of a categorical variable."""

import math
import re
from collections.abc import Iterable, Sequence

Levels = Sequence[Sequence[str]]

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(e[-+][0-9]+)?")
_TRUTH = {"true": "True", "false": "False"}
_TRUTH_AS_NUMBER = {"True": "1", "False": "0"}


def level_name(value: str | float | bool) -> str:
    """3, 3.0 and "3" are all "3". Text such as "007" keeps its spelling."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    if not isinstance(value, str):
        return str(value)
    found = _NUMBER.fullmatch(value)
    if found and found[2] and len(value) < 20 and not found[3]:
        return level_name(float(value))
    return _TRUTH.get(value.lower(), value)


def sorted_levels(names: Iterable[str]) -> list[str]:
    """Numbers in numeric order, anything else by code point. Beside 0 or 1, true is 1."""
    distinct = set(names)
    if distinct & {"0", "1"}:
        distinct = {_TRUTH_AS_NUMBER.get(name, name) for name in distinct}
    if all(_NUMBER.fullmatch(name) and math.isfinite(float(name)) for name in distinct):
        return sorted(distinct, key=lambda name: (float(name), name))
    return sorted(distinct)


def positions(names: Sequence[str], among: Sequence[str]) -> list[int]:
    """Where each name stands among others, or −1."""
    index = {name: i for i, name in enumerate(among)}
    for truth, number in _TRUTH_AS_NUMBER.items():
        index.setdefault(truth, index.get(number, -1))
        index.setdefault(number, index[truth])
    return [index.get(name, -1) for name in names]
