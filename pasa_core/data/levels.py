"""One spelling and one order for the levels of a categorical variable."""

import math
import re
from collections.abc import Iterable, Sequence

Levels = Sequence[Sequence[str]]

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(e[-+][0-9]+)?")
_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,14})\.0")
_TRUTH = {"true": "True", "false": "False"}
_TRUTH_AS_NUMBER = {"True": "1", "False": "0"}


def level_name(value: str | float | bool) -> str:
    """3, 3.0, "3" and "3.0" are all "3". Codes such as "007" and "250.10" keep their spelling."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    if not isinstance(value, str):
        return str(value)
    if _WHOLE.fullmatch(value):
        return level_name(float(value))
    return _TRUTH.get(value.lower(), value)


def ordered_levels(names: Iterable[str], first: Sequence[str]) -> list[str]:
    """Sorted, but for those whose order is given, which come first."""
    levels = sorted_levels(names)
    places = positions(levels, [level_name(name) for name in first])
    rank = {name: len(first) if i < 0 else i for name, i in zip(levels, places, strict=True)}
    return sorted(levels, key=rank.__getitem__)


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
