"""A block: what one partition remembers of one pane's rows."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.design import choose_centre
from pasa_core.data.layout import Layout, layout_of
from pasa_core.data.levels import Levels
from pasa_core.data.recode import recode
from pasa_core.data.rows import Rows, concatenate
from pasa_core.folding.alignment import Coordinates, LevelMaps
from pasa_core.folding.cells import Cells
from pasa_core.folding.clusters import Clusters
from pasa_core.folding.fold import fold
from pasa_core.folding.outcomes import CentralMoments
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.sample import Sample
from pasa_core.folding.sums import Sums
from pasa_core.numerics.batch import constant_sum
from pasa_core.numerics.quadratic import Embedding

_MOST_PIECES = 64  # Small polls are joined now and then, so that they cost no more than large ones.
BY_RECORD = ("block", "tail")  # The stored parts that change between batches too.


class Growth(NamedTuple):
    """A batch is as long as all before it, until that is `longest`. It is never stored."""

    longest: int

    def length(self, size: int, rows_taken: int) -> int:
        return max(size, min(rows_taken, self.longest))


NO_GROWTH = Growth(0)


class Summary:
    """Rows gather in the tail until they make a batch, so that polls leave no trace. A batch goes
    to the cells. What those cannot hold is folded into the sums, the sample and the clusters.

    `seed` names the block's random draws.
    """

    def __init__(self, plan: FoldPlan, seed: int, growth: Growth = NO_GROWTH) -> None:
        self.plan, self.seed, self._growth = plan, seed, growth
        self.levels: list[list[str]] = [[] for _ in plan.formula.categorical]
        self.cells = Cells(plan)
        self.sums: Sums | None = None
        self.sample = Sample(plan)
        self.clusters = Clusters.empty(plan) if plan.max_clusters else None
        self.null = None if plan.null is None else Summary(plan.null, seed, growth)
        # `Family.constant` of all rows but the tail's. State from format 1 lacks it.
        self.constant: float | None = 0.0
        # Of the same rows, where errors rest on the residuals. State from before format 3 lacks it.
        self.outcome_moments = CentralMoments() if plan.needs_residuals else None
        self.n = 0
        self._tail: list[Rows] = []
        self._tail_count = 0
        self._steady = False  # It is not stored, so a stream must not go by it.
        # The stored parts that are still current: `stored/` fills these, and changes empty them.
        self.stored: dict[str, bytes] = {}

    @property
    def tail(self) -> Rows | None:
        if len(self._tail) > 1:
            self._tail = [concatenate(self._tail)]
        return self._tail[0] if self._tail else None

    def restore(self, tail: Rows | None) -> None:
        """Set the tail, once the other parts are in place."""
        self._tail, self._tail_count = ([], 0) if tail is None else ([tail], len(tail))
        self.n = self._tail_count + self.cells.n + (self.sums.outcomes.n if self.sums else 0)

    def take(self, rows: Rows, levels: Levels) -> None:
        """Append checked rows, whose codes refer to `levels`."""
        if not len(rows):
            return
        rows, self.levels = recode(self.plan.formula, rows, levels, self.levels)
        if self.null is not None:
            self.null.take(replace(rows.only([], []), clusters=None), [])
        self._append(rows)

    def hold(self, cells: Rows, levels: Levels) -> None:
        """Make an empty block the one that has just these cells, however many they are."""
        self.cells.table, self.levels = recode(self.plan.formula, cells, levels, self.levels)
        self.outcome_moments = None
        if self.null is not None:
            self.null.hold(cells.only([], []), [])
        self.constant = None
        self.restore(None)

    def _append(self, rows: Rows) -> None:
        self.stored = {name: part for name, part in self.stored.items() if name not in BY_RECORD}
        while len(rows):
            length = self._growth.length(self.plan.batch_size, self.n - self._tail_count)
            piece, rows = rows[: length - self._tail_count], rows[length - self._tail_count :]
            self._tail.append(piece)
            self._tail_count += len(piece)
            self.n += len(piece)
            if self._tail_count == length:
                self._close_batch()
        if len(self._tail) > _MOST_PIECES:
            self._tail = [concatenate(self._tail)]

    def finish_batch(self) -> None:
        """Take the tail as a batch, however short."""
        self._close_batch()
        if self.null is not None:
            self.null.finish_batch()

    def _close_batch(self) -> None:
        if (rows := self.tail) is None:
            return
        self._tail, self._tail_count, self.stored = [], 0, {}
        with np.errstate(all="ignore"):
            if self.constant is not None and self.plan.family.has_likelihood:
                self.constant += constant_sum(self.plan.family, rows)
            if self.outcome_moments is not None:
                self.outcome_moments += CentralMoments.of(rows)
            if self.clusters is not None and rows.clusters is not None:
                rows = replace(rows, clusters=self.clusters.admit(rows.clusters))
            self._fold(self.cells.take(rows))

    def _fold(self, leaving: list[Rows]) -> None:
        staying = self.cells.table
        for rows in leaving:
            sums = self._make_room([rows] if staying is None else [rows, staying])
            self.sums, self._steady = fold(
                self.plan,
                rows,
                sums=sums,
                sample=self.sample,
                clusters=self.clusters,
                staying=staying,
                levels=self.levels,
                seed=self.seed,
                steady=self._steady and self._growth != NO_GROWTH,
            )

    def _make_room(self, pieces: list[Rows]) -> Sums:
        """Add columns for new levels. Codes count up in order of first appearance."""
        seen = np.max([rows.codes.max(axis=1) for rows in pieces], axis=0) + 1
        if self.sums is not None:
            seen = np.maximum(seen, self.sums.coordinates.layout.counts)
        layout = layout_of(self.plan.formula, tuple(map(int, seen)))
        centre = self.sums.coordinates.centre if self.sums else choose_centre(layout, pieces[0])
        return self._move_to(layout, centre)

    def _move_to(self, layout: Layout, centre: Floats, maps: LevelMaps | None = None) -> Sums:
        coordinates, old = Coordinates(layout, centre), self.sums
        if old is not None and maps is None and old.coordinates.layout.counts == layout.counts:
            return old
        embedding = old.coordinates.into(coordinates, maps) if old else Embedding.same(layout.width)
        self.sums = (
            old.aligned(coordinates, embedding) if old else Sums.empty(self.plan, coordinates)
        )
        self.clusters = self.clusters and self.clusters.aligned(embedding)
        return self.sums

    def without_tail(self) -> "Summary":
        """A copy that has folded its tail, for the estimators that keep no rows."""
        other = copy.copy(self)
        other.null, other.stored = self.null and self.null.without_tail(), {}
        other._close_batch()
        return other

    def merge(self, other: "Summary") -> None:
        """Add another block's rows. The other is spent."""
        maps = self._adopt_levels(other.levels)
        self.stored = {}
        if self.null is not None and other.null is not None:
            self.null.merge(other.null)
        if other.sums is not None:
            layout = layout_of(self.plan.formula, tuple(map(len, self.levels)))
            centre = (self.sums or other.sums).coordinates.centre
            self.sums = self._move_to(layout, centre).merge(other._move_to(layout, centre, maps))
            self.sample.merge(other.sample.aligned(maps))
        if self.clusters is not None and other.clusters is not None:
            self.clusters.merge(other.clusters)
        known = self.constant is not None and other.constant is not None
        self.constant = (self.constant or 0) + (other.constant or 0) if known else None
        if self.outcome_moments is not None and other.outcome_moments is not None:
            self.outcome_moments += other.outcome_moments
        else:
            self.outcome_moments = None
        self.n += other.n - other._tail_count
        with np.errstate(all="ignore"):
            self._fold(self.cells.merge(other.cells.aligned(maps)))
        if (tail := other.tail) is not None:
            self._append(tail.recoded(maps))

    def _adopt_levels(self, others: Levels) -> LevelMaps:
        pairs = zip(self.levels, others, strict=True)
        levels = [list(dict.fromkeys([*own, *new])) for own, new in pairs]
        Layout(self.plan.formula, list(map(len, levels))).check_width()
        self.levels = levels
        places = [{name: i for i, name in enumerate(names)} for names in levels]
        return [[place[name] for name in new] for place, new in zip(places, others, strict=True)]

    def restricted(self, plan: FoldPlan) -> "Summary":
        """The block of a model with only some of this one's terms, and no clusters."""
        factors = self.plan.formula.places_of(plan.formula)
        other = Summary(plan, self.seed)
        other.levels = [self.levels[i] for i in factors[1]]
        other.cells = self.cells.restricted(plan, *factors)
        other.sums = self.sums and self.sums.restricted(plan, *factors)
        other.sample = self.sample.restricted(plan, *factors)
        other.null, other.constant = self.null, self.constant
        other.outcome_moments = self.outcome_moments
        other.restore(self.tail and self.tail.only(*factors))
        return other
