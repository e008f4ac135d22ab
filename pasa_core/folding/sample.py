"""A priority sample of folded rows, from which the combine estimates what the quadratics missed.

A row's priority is its importance divided by a uniform draw, and the rows of highest priority are
kept. Two such samples merge into the sample of all their rows.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.data.rows import Rows
from pasa_core.folding.alignment import LevelMaps
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.pooling import as_plain, joined

# Surplus rows are dropped once there are this many samples' worth, or this many pieces. Both
# affect only time and memory.
_MOST_SAMPLES_HELD = 3
_MOST_PIECES = 64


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

    def above(self, threshold: float) -> "Drawn":
        """The rows whose priority passes a higher threshold."""
        index = np.flatnonzero(self.priority > threshold)
        if len(index) == len(self.rows):
            return replace(self, threshold=threshold)
        return Drawn(
            rows=self.rows[index],
            anchors=self.anchors[index],
            importance=self.importance[index],
            priority=self.priority[index],
            threshold=threshold,
        )


class _Thinning(NamedTuple):
    """A cached answer of `Sample.thinned`, with the question that it answers."""

    whole: Drawn
    capacity: int
    thinned: Drawn


class Sample:
    """A summary's sample, of at most `plan.sample_size` rows.

    Surplus rows are dropped only when they have piled up, or when the sample is read. That saves
    copying, and changes no result.
    """

    def __init__(self, plan: FoldPlan, drawn: Drawn | None = None) -> None:
        self._plan = plan
        self._pieces = [] if drawn is None else [drawn]
        self._thinning: _Thinning | None = None

    @property
    def threshold(self) -> float:
        """The priority that a new row must pass to have any chance of being kept."""
        return self._pieces[-1].threshold if self._pieces else 0.0

    def take(self, rows: Rows, anchors: Floats, importance: Floats, draws: Floats) -> None:
        """Offer a folded batch to the sample. `draws` are uniform, and are overwritten."""
        priority = np.divide(importance, draws, out=draws)
        index = np.flatnonzero(priority > self.threshold)
        self.take_candidates(rows, index, anchors[index], importance[index], priority[index])

    def take_candidates(
        self, rows: Rows, index: Ints, anchors: Floats, importance: Floats, priority: Floats
    ) -> None:
        """Offer the rows at `index`, which pass `threshold`. The other arrays are just for them."""
        capacity = self._plan.sample_size
        threshold = self.threshold
        if len(index) > capacity // 4:  # Copying a row costs more than ranking it.
            priorities = [priority, *(piece.priority for piece in self._pieces)]
            threshold = _raised_threshold(threshold, priorities, capacity)
        kept = np.flatnonzero(priority > threshold)
        kept_rows = as_plain(self._plan, rows[index[kept]])
        self._pieces.append(
            Drawn(kept_rows, anchors[kept], importance[kept], priority[kept], threshold)
        )
        rows_held = sum(len(piece.rows) for piece in self._pieces)
        if rows_held > _MOST_SAMPLES_HELD * capacity or len(self._pieces) > _MOST_PIECES:
            self._drop_surplus()

    def _drop_surplus(self) -> None:
        if self._pieces:
            self._pieces = [_highest(self._plan, self._pieces, self._plan.sample_size)]

    def drawn(self) -> Drawn | None:
        """The sampled rows, or None if nothing has been folded."""
        self._drop_surplus()
        return self._pieces[0] if self._pieces else None

    def thinned(self, capacity: int) -> Drawn | None:
        """The sample cut down to `capacity` rows.

        The answer is cached, since an aggregator asks at every refresh.
        """
        whole = self.drawn()
        if whole is None:
            return None
        cached = self._thinning
        if cached is None or cached.whole is not whole or cached.capacity != capacity:
            cached = _Thinning(whole, capacity, _highest(self._plan, [whole], capacity))
            self._thinning = cached
        return cached.thinned

    def aligned(self, maps: LevelMaps) -> "Sample":
        drawn = self.drawn()
        if drawn is None:
            return Sample(self._plan)
        return Sample(self._plan, replace(drawn, rows=drawn.rows.recoded(maps)))

    def merge(self, other: "Sample") -> None:
        self._pieces += other._pieces
        self._drop_surplus()

    def restricted(self, plan: FoldPlan, numeric: list[int], categorical: list[int]) -> "Sample":
        drawn = self.drawn()
        if drawn is None:
            return Sample(plan)
        return Sample(plan, replace(drawn, rows=drawn.rows.only(numeric, categorical)))


def _raised_threshold(threshold: float, priorities: list[Floats], capacity: int) -> float:
    """The highest priority that does not fit, if that is above the threshold."""
    every = np.concatenate(priorities)
    if len(every) <= capacity:
        return threshold
    every.partition(-capacity - 1)
    return max(threshold, float(every[-capacity - 1]))


def _highest(plan: FoldPlan, pieces: list[Drawn], capacity: int) -> Drawn:
    """The `capacity` rows of highest priority, in the order that they came."""
    if len(pieces) == 1 and len(pieces[0].rows) <= capacity:
        return pieces[0]
    threshold = max(piece.threshold for piece in pieces)
    threshold = _raised_threshold(threshold, [piece.priority for piece in pieces], capacity)
    kept = [piece.above(threshold) for piece in pieces]
    return Drawn(
        rows=as_plain(plan, joined(plan, [piece.rows for piece in kept])),
        anchors=np.concatenate([piece.anchors for piece in kept]),
        importance=np.concatenate([piece.importance for piece in kept]),
        priority=np.concatenate([piece.priority for piece in kept]),
        threshold=threshold,
    )
