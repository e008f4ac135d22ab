"""How levels are spelled, how they are ordered, and which of them is the reference."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from pasa_core.formula import Factor
from pasa_core.formula.expressions import bare
from pasa_core.formula.factors import level_factor
from pasa_core.formula.groupings import crossed

Levels = Sequence[Sequence[str]]

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(e[-+][0-9]+)?")
_WHOLE = re.compile(r"-?(0|[1-9][0-9]{0,14})\.0")
NUMERAL = r"^-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+][0-9]{1,3})?$"
# The numerals that may not be spelled as their number's level is.
RESPELLABLE = r"^-?[0-9]+(?:\.[0-9]*0|\.0000[0-9]+|(?:\.[0-9]+)?[eE][-+][0-9]{1,3})$"
_TRUTH = {"true": "True", "false": "False"}
_TRUTH_AS_NUMBER = {"True": "1", "False": "0"}
_YES_AND_NO = {
    **dict.fromkeys(("yes", "y", "true", "t", "1"), 1.0),
    **dict.fromkeys(("no", "n", "false", "f", "0"), 0.0),
}


def level_name(value: str | float | bool) -> str:
    """The level that a value stands for.

    3, 3.0, "3" and "3.0" are all "3". Codes such as "007" and "250.10" keep their spelling.
    """
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)
    if not isinstance(value, str):
        return str(value)
    return level_name(float(value)) if _WHOLE.fullmatch(value) else text_level(value)


def text_level(text: str) -> str:
    """The level of a value whose type is text. "3.0" is not "3", but TRUE and true are one."""
    return _TRUTH.get(text.lower(), text)


def number_level(text: str) -> str:
    """The level of the number that a numeral stands for. Other text stays as it is."""
    if not (re.match(RESPELLABLE, text) and re.match(NUMERAL, text)):
        return text
    whole, _, fraction = text.partition(".")
    if not fraction.strip("0") and whole.lstrip("-").isdigit() and whole != "-0":
        return whole  # A long id has more digits than a float.
    return level_name(float(text))


def lookalikes(levels: Iterable[str]) -> list[list[str]]:
    """Groups of levels that differ only in letter case, width, spacing or a final full stop."""
    groups: dict[str, list[str]] = {}
    for level in levels:
        words = unicodedata.normalize("NFKC", level).casefold().split()
        groups.setdefault(" ".join(words).removesuffix("."), []).append(level)
    return [group for group in groups.values() if len(group) > 1]


def truth_of(level: str) -> float | None:
    """1 for yes and 0 for no, as an outcome may spell them."""
    return _YES_AND_NO.get(level.lower())


def place_of(written: str, levels: Sequence[str]) -> int:
    """Where a level that a user names stands, or −1. "3.0" is "3" unless both are there."""
    return (
        levels.index(written) if written in levels else positions([level_name(written)], levels)[0]
    )


def reference_of(factor: Factor, levels: Sequence[str]) -> int | None:
    """The index of the reference level: the first, unless the formula names another.

    It is None if the named one has not been seen.
    """
    place = 0 if factor.reference is None else place_of(factor.reference, levels)
    return None if place < 0 else place


def factor_levels(
    factor: Factor, names: Iterable[str], orders: Mapping[str, Sequence[str]]
) -> list[str]:
    """A factor's levels, in the order that the formula gives, or else `orders`, or else sorted."""
    levels = ordered_levels(names, factor.order or orders.get(factor.column or "", ()))
    if factor.order or not (call := bare(factor.node)).is_call("interaction"):
        return levels
    nodes, between = crossed(call)
    split = {name: name.split(between) if between else [] for name in levels}
    if any(len(parts) != len(nodes) for parts in split.values()):
        return levels
    for i, inner in enumerate(map(level_factor, nodes)):  # As in R, the first varies fastest.
        inner_levels = factor_levels(inner, (parts[i] for parts in split.values()), orders)
        if pinned := reference_of(inner, inner_levels):
            inner_levels.insert(0, inner_levels.pop(pinned))
        ranks = positions([split[name][i] for name in levels], inner_levels)
        levels.sort(key=dict(zip(levels, ranks, strict=True)).__getitem__)
    return levels


def ordered_levels(names: Iterable[str], first: Sequence[str]) -> list[str]:
    """The levels that `first` lists, in that order, and then the others, sorted."""
    levels = sorted_levels(names)
    places = (place_of(name, levels) for name in first)
    return list(dict.fromkeys([*(levels[i] for i in places if i >= 0), *levels]))


def sorted_levels(names: Iterable[str]) -> list[str]:
    """Sort numbers by value, and anything else by code point. Beside 0 or 1, true is 1."""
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


def merged_order(orders: Iterable[Sequence[str]]) -> list[str] | None:
    """The order that agrees with them all, or None if they disagree. A part may lack levels."""
    distinct = list(dict.fromkeys(tuple(dict.fromkeys(order)) for order in orders if order))
    if len(distinct) < 2:
        return [level for order in distinct for level in order]
    if all(list(order) == sorted_levels(order) for order in distinct):
        return sorted_levels(level for order in distinct for level in order)
    graph: TopologicalSorter[str] = TopologicalSorter()
    for order in sorted(distinct):  # Ties must not depend on which part comes first.
        graph.add(order[0])
        for earlier, later in pairwise(order):
            graph.add(later, earlier)
    try:
        return list(graph.static_order())
    except CycleError:
        return None
