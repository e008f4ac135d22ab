"""Decide which results enter a model's history.

Without a window, every new result does. With one, the history has a point for each window that the
stream has finished, which is fitted for the purpose.
"""

import copy
import math
import time
from collections.abc import Collection, Iterator, Sequence

from pasa_core.folding.partition import PartitionState
from pasa_core.model import Model
from pasa_core.numerics.objective import Mapper
from pasa_core.reporting.report import earlier_window
from pasa_core.results.result import Result
from pasa_services.store.history import History
from pasa_services.store.status import PartitionStatus

# The time that one refresh may spend on finished windows. It is a judgement: half of the second
# between two checkpoints. A fast replay finishes more windows than that allows, and leaves gaps.
_WINDOWS_SECONDS = 0.5
# This many windows' worth of panes are held for a partition that is ahead of the others.
_WINDOWS_HELD = 2


class HistoryRecorder:
    """Adds to one model's history after each combine."""

    def __init__(self, history: History, model: Model, mapper: Mapper) -> None:
        self._history = history
        self._model = model
        self._mapper = mapper
        self._windows = FinishedWindows(model.panes.count) if model.panes else None

    def record(
        self, result: Result, states: list[PartitionState], statuses: dict[int, PartitionStatus]
    ) -> None:
        """Add the result of these states or, under a window, the windows that they finish."""
        if self._windows is None or self._model.panes is None:
            self._history.add(result, {state.partition: state.n for state in states})
            return
        if result.window is None:
            return
        deadline = time.monotonic() + _WINDOWS_SECONDS
        open_pane = self._model.panes.at(result.window.end) - 1
        behind = [
            partition
            for partition, status in statuses.items()
            if status.heartbeat and status.heartbeat.lag
        ]
        for window, whole_states in self._windows.newly_finished(states, open_pane, behind):
            if finished := earlier_window(self._model, whole_states, window, self._mapper):
                self._history.add(finished, {})
            if time.monotonic() > deadline:
                break


class FinishedWindows:
    """Finds the windows that have finished since it was last asked.

    A partition soon drops the panes that its window has left, so during a fast replay one
    checkpoint may lack part of a finished window. The panes of earlier checkpoints are therefore
    held here for a while, to make such a window whole again.
    """

    def __init__(self, panes_in_window: int) -> None:
        self._panes_in_window = panes_in_window
        self._held: dict[int, PartitionState] = {}  # by partition
        self._first_unfinished_pane: float = -math.inf

    def newly_finished(
        self, states: Sequence[PartitionState], open_pane: int, behind: Collection[int]
    ) -> Iterator[tuple[range, list[PartitionState]]]:
        """Each newly finished window, newest first, with states that hold all its records.

        A window is a range of panes. It is finished once it ends before `open_pane`, the pane that
        the stream is filling, and the partitions that are `behind` have passed its end too.
        """
        self._held = {state.partition: self._with_earlier_panes(state) for state in states}
        held = list(self._held.values())

        first_new_pane = self._first_unfinished_pane
        panes_being_filled = [self._pane_being_filled(partition) for partition in behind]
        self._first_unfinished_pane = min([open_pane, *panes_being_filled])

        panes = {pane for state in held for pane in state.summaries}
        for last_pane in sorted(panes, reverse=True):
            if not first_new_pane <= last_pane < self._first_unfinished_pane:
                continue
            window = range(last_pane + 1 - self._panes_in_window, last_pane + 1)
            is_whole = not any(state.lacks(window) for state in held)
            if is_whole:
                yield window, held

    def _pane_being_filled(self, partition: int) -> float:
        """The pane that a partition has come to, or minus infinity if it has not begun."""
        state = self._held.get(partition)
        if state is None or state.retention is None or state.retention.now is None:
            return -math.inf
        return state.retention.now

    def _with_earlier_panes(self, state: PartitionState) -> PartitionState:
        """A copy of the state that also has the dropped panes that a window may still need."""
        earlier = self._held.get(state.partition)
        if earlier is None or state.retention is None or state.retention.now is None:
            return state
        oldest_needed = self._first_unfinished_pane - self._panes_in_window
        oldest_allowed = state.retention.now - _WINDOWS_HELD * self._panes_in_window
        oldest = max(oldest_needed, oldest_allowed)
        # An earlier pane's count differs from the timeline's if it has missed records, or if the
        # store has gone back to before them. Such a pane must not be used.
        counts = state.retention.timeline.records
        complete = {
            pane: summary
            for pane, summary in earlier.summaries.items()
            if pane >= oldest and summary.n == counts.get(pane)
        }
        widened = copy.copy(state)
        widened.summaries = complete | state.summaries
        return widened
