"""The windows that a stream has finished, which are its history.

A partition soon drops the panes that its window has left, so during a fast replay one checkpoint
may lack part of a finished window. The panes of earlier checkpoints make it whole again.
"""

import copy
import math
from collections.abc import Collection, Iterator, Sequence

from pasa_core.folding.partition import PartitionState

# This many windows' worth of panes are held for a partition that is ahead of the others.
_WINDOWS_HELD = 2


class FinishedPanes:
    """Finds the windows of `count` panes that have finished since it was last asked."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._remembered: dict[int, PartitionState] = {}
        self._finished_before: float = -math.inf

    def due(
        self, states: Sequence[PartitionState], open_pane: int, behind: Collection[int]
    ) -> Iterator[tuple[range, list[PartitionState]]]:
        """Each newly finished window, newest first, with states that hold all its records.

        A window is finished once it ends before the `open_pane`, and the partitions that are
        `behind` have passed its end too.
        """
        self._remembered = {state.partition: self._with_earlier_panes(state) for state in states}
        previous = self._finished_before
        self._finished_before = min([open_pane, *map(self._reached, behind)])
        remembered = list(self._remembered.values())
        panes = {pane for state in remembered for pane in state.summaries}
        for last in sorted(panes, reverse=True):
            window = range(last + 1 - self._count, last + 1)
            is_new = previous <= last < self._finished_before
            if is_new and not any(state.lacks(window) for state in remembered):
                yield window, remembered

    def _reached(self, partition: int) -> float:
        """The pane that a partition is filling."""
        state = self._remembered.get(partition)
        if state is None or state.retention is None or state.retention.now is None:
            return -math.inf
        return state.retention.now

    def _with_earlier_panes(self, state: PartitionState) -> PartitionState:
        earlier = self._remembered.get(state.partition)
        if earlier is None or state.retention is None or state.retention.now is None:
            return state
        counted = state.retention.timeline.records
        oldest = max(
            self._finished_before - self._count, state.retention.now - _WINDOWS_HELD * self._count
        )
        # A block's count differs from the timeline's if it has missed records, or if the store
        # has gone back to before them.
        whole = {
            pane: block
            for pane, block in earlier.summaries.items()
            if pane >= oldest and block.n == counted.get(pane)
        }
        widened = copy.copy(state)
        widened.summaries = whole | state.summaries
        return widened
