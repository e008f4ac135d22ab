"""A priority sample of folded rows, from which the combine estimates what the quadratics missed."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.data.rows import Rows
from pasa_core.folding.alignment import LevelMaps
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.pooling import as_plain, joined


@dataclass(frozen=True)
class Drawn:
    """Sampled rows, each with the η at which it was folded, its importance and its priority.

    `threshold` is τ, the highest priority that was left out. It is 0 while every row is here.
    """

    rows: Rows
    anchors: Floats
    importance: Floats
    priority: Floats
    threshold: float

    @property
    def multiples(self) -> Floats:
        """How many rows each one stands for: a = max(1, τ/importance)."""
        multiples: Floats = np.maximum(1.0, self.threshold / self.importance)
        return multiples

    def pick(self, index: Ints, threshold: float) -> "Drawn":
        if len(index) == len(self.rows):
            return replace(self, threshold=threshold)
        each = (self.anchors[index], self.importance[index], self.priority[index])
        return Drawn(self.rows[index], *each, threshold=threshold)


def _raised(threshold: float, priorities: list[Floats], capacity: int) -> float:
    """The highest priority that does not fit, if that is above the threshold."""
    every = np.concatenate(priorities)
    if len(every) <= capacity:
        return threshold
    every.partition(-capacity - 1)
    return max(threshold, float(every[-capacity - 1]))


def top(plan: FoldPlan, pieces: list[Drawn], capacity: int) -> Drawn:
    """The rows of highest priority, in their order."""
    if len(pieces) == 1 and len(pieces[0].rows) <= capacity:
        return pieces[0]
    threshold = max(piece.threshold for piece in pieces)
    threshold = _raised(threshold, [piece.priority for piece in pieces], capacity)
    kept = [piece.pick(np.flatnonzero(piece.priority > threshold), threshold) for piece in pieces]
    return Drawn(
        rows=as_plain(plan, joined(plan, [piece.rows for piece in kept])),
        anchors=np.concatenate([piece.anchors for piece in kept]),
        importance=np.concatenate([piece.importance for piece in kept]),
        priority=np.concatenate([piece.priority for piece in kept]),
        threshold=threshold,
    )


class Sample:
    """Rows are weeded out only when they have piled up, or are read. That changes no result."""

    def __init__(self, plan: FoldPlan, drawn: Drawn | None = None) -> None:
        self._plan = plan
        self._pieces = [] if drawn is None else [drawn]
        self._thinned: tuple[Drawn, int, Drawn] | None = None

    @property
    def threshold(self) -> float:
        """A row of no higher priority than this will not be kept."""
        return self._pieces[-1].threshold if self._pieces else 0.0

    def take(self, rows: Rows, anchors: Floats, importance: Floats, draws: Floats) -> None:
        priority = np.divide(importance, draws, out=draws)
        index = np.flatnonzero(priority > self.threshold)
        self.take_some(rows, index, anchors[index], importance[index], priority[index])

    def take_some(
        self, rows: Rows, index: Ints, anchors: Floats, importance: Floats, priority: Floats
    ) -> None:
        """The other arrays are for the rows at `index`: those whose priority passes `threshold`."""
        capacity, threshold = self._plan.sample_size, self.threshold
        if len(index) > capacity // 4:  # Copying a row costs more than ranking it.
            ranked = [priority, *(piece.priority for piece in self._pieces)]
            threshold = _raised(threshold, ranked, capacity)
        kept = np.flatnonzero(priority > threshold)
        drawn = as_plain(self._plan, rows[index[kept]])
        self._pieces.append(
            Drawn(drawn, anchors[kept], importance[kept], priority[kept], threshold)
        )
        piled = sum(len(piece.rows) for piece in self._pieces)
        if piled > 3 * capacity or len(self._pieces) > 64:
            self.drawn()

    def drawn(self) -> Drawn | None:
        if self._pieces:
            self._pieces = [top(self._plan, self._pieces, self._plan.sample_size)]
        return self._pieces[0] if self._pieces else None

    def thinned(self, capacity: int) -> Drawn | None:
        """It is remembered, since an aggregator asks at every refresh."""
        if (drawn := self.drawn()) is None:
            return None
        known = self._thinned
        if known is None or known[0] is not drawn or known[1] != capacity:
            known = self._thinned = drawn, capacity, top(self._plan, [drawn], capacity)
        return known[2]

    def aligned(self, maps: LevelMaps) -> "Sample":
        drawn = self.drawn()
        return Sample(self._plan, drawn and replace(drawn, rows=drawn.rows.recoded(maps)))

    def merge(self, other: "Sample") -> None:
        self._pieces += other._pieces
        self.drawn()

    def restricted(self, plan: FoldPlan, numeric: list[int], categorical: list[int]) -> "Sample":
        drawn = self.drawn()
        return Sample(plan, drawn and replace(drawn, rows=drawn.rows.only(numeric, categorical)))
