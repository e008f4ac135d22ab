"""One order of levels from the orders that a table's parts declare."""

from collections.abc import Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from pasa_core.data.levels import sorted_levels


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
