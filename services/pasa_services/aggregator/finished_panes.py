"""The windows that a stream has finished, which are its history.

A partition drops its oldest pane as the next one begins, so no checkpoint holds a finished window.
The panes of earlier checkpoints make it whole again.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from pasa_core.folding.block import BlockState
from pasa_core.folding.partition import PartitionState
from pasa_core.model import Model
from pasa_core.reporting.window import window_end

# This many windows' worth of panes are held for a partition that is ahead of the others.
_WINDOWS_HELD = 2


@dataclass
class _Seen:
    """Every record of the panes from `whole_from` on is in `blocks`. `now` was the open pane."""

    whole_from: float = -math.inf
    now: float = -math.inf
    records: int = 0  # all that have had a pane
    blocks: dict[int, BlockState] = field(default_factory=dict)


class FinishedPanes:
    def __init__(self, model: Model, count: int) -> None:
        self._model, self._count = model, count
        self._seen: dict[int, _Seen] = {}
        self._done = -math.inf

    def due(
        self, states: Sequence[PartitionState], behind: Collection[int]
    ) -> Iterator[tuple[int, list[PartitionState]]]:
        """Each newly finished window's end, newest first, with states that hold all its panes.

        A window is finished once the partitions that are `behind` have passed its end.
        """
        self._seen = {state.partition: self._updated(state) for state in states}
        if (end := window_end(states)) is None:
            return
        nows = (self._seen[k].now if k in self._seen else -math.inf for k in behind)
        newest = min([end - 1, *nows])
        whole = max(seen.whole_from for seen in self._seen.values()) + self._count
        first = min((min(seen.blocks) for seen in self._seen.values() if seen.blocks), default=end)
        oldest, self._done = max(self._done + 1, whole, first + 1), newest
        held = [self._state(k, seen) for k, seen in self._seen.items()]
        panes = sorted({pane for state in held for pane in state.blocks}, reverse=True)
        yield from ((pane + 1, held) for pane in panes if oldest <= pane + 1 <= newest)

    def _updated(self, state: PartitionState) -> _Seen:
        seen = self._seen.get(state.partition, _Seen())
        records = state.n + state.expired - state.late
        if records < seen.records:  # The store has gone back.
            seen = _Seen()
        kept = {pane: block for pane, block in seen.blocks.items() if pane not in state.blocks}
        oldest = state.clock.now - self._count + 1
        added = state.n - sum(b.n for pane, b in seen.blocks.items() if pane in state.blocks)
        missed = oldest > seen.now and records > seen.records + added
        whole_from = oldest if missed else seen.whole_from
        least = max(self._done, state.clock.now - (_WINDOWS_HELD - 1) * self._count) - self._count
        if any(pane < least for pane in kept):
            whole_from = max(whole_from, least)
        kept = {pane: block for pane, block in kept.items() if least <= pane < oldest}
        return _Seen(whole_from, state.clock.now, records, kept | state.blocks)

    def _state(self, partition: int, seen: _Seen) -> PartitionState:
        state = PartitionState(self._model, partition)
        state.blocks = seen.blocks
        return state
