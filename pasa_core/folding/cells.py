"""A table of distinct design rows, which gives its records' likelihood exactly at any β."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.data.rows import Rows, concatenate
from pasa_core.folding.alignment import LevelMaps
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.pooling import as_plain, pooled
from pasa_core.native.grouping import design_hashes, group

# An overflowing table is cut to this share, so that each fold has many cells to share its cost.
_STAYING = 0.75
# When a batch overflows the table and this share of its rows are new, hashing gains nothing.
_NEARLY_ALL = 0.9
# Hashing then rests for this many tables' worth of rows, which keeps its cost under 1%.
_REST = 16
# Rows drawn from even a million kinds would show a repeat among this many, more often than not.
_GLANCE = 2048
# A table that holds this many records for each cell, and has as much room to grow, has few cells.
_FEW = 4


def _records(rows: Rows) -> Floats:
    return np.ones(len(rows)) if rows.within is None else rows.within.records


def _look_distinct(rows: Rows, count: int = _GLANCE) -> bool:
    some = rows[:count]
    return rows.moments is None and len(group(design_hashes(some)).firsts) == len(some)


@dataclass
class Cells:
    """`table` is None while it is empty, and plain rows until some are seen to be alike.

    `resting` is how many more rows go straight to the sums before hashing is tried again.
    """

    plan: FoldPlan
    table: Rows | None = None
    resting: int = 0

    @property
    def n(self) -> int:
        return 0 if self.table is None else self.table.n

    @property
    def are_few(self) -> bool:
        return 0 < _FEW * len(self.table or ()) < min(self.n, self.plan.max_cells)

    def take(self, rows: Rows) -> list[Rows]:
        """Add a batch. Gives the batches that the table cannot hold, for the sums to take."""
        if self.resting or not self.plan.max_cells:
            self._rest(rows)
            return [rows]
        pieces = [rows] if self.table is None else [self.table, rows]
        most = self.plan.max_cells
        fit = sum(map(len, pieces)) <= most
        if fit and pieces[0].moments is None and _look_distinct(rows):
            self.table = concatenate(pieces)
            return []
        if len(rows) > most and _look_distinct(rows) and _look_distinct(rows, most + 1):
            return self._give_up(rows)
        groups = group(np.concatenate([design_hashes(piece) for piece in pieces]))
        size, new = len(groups.firsts), (groups.firsts >= len(groups.of) - len(rows)).sum()
        if size > most and new > _NEARLY_ALL * rows.n:
            return self._give_up(rows)
        self.table = table = pooled(self.plan, pieces, groups)
        return self._keep_commonest(table) if size > most else []

    def _give_up(self, rows: Rows) -> list[Rows]:
        self.resting = _REST * self.plan.max_cells
        return [*self._keep_only_repeated(), rows]

    def _rest(self, rows: Rows) -> None:
        ends = 0 < self.resting <= len(rows)
        self.resting = max(0, self.resting - len(rows))
        if ends and _look_distinct(rows):
            self.resting = _REST * self.plan.max_cells

    def _keep_only_repeated(self) -> list[Rows]:
        if (table := self.table) is None or table.moments is None:
            self.table = None
            return [] if table is None else [table]
        return self._keep(table, np.flatnonzero(_records(table) > 1))

    def _keep_commonest(self, table: Rows) -> list[Rows]:
        """Among equals the newest stay, since in ordered data they are the likeliest to recur."""
        ranks = _records(table) * len(table) + np.arange(len(table))
        leaving = len(table) - int(_STAYING * self.plan.max_cells)
        return self._keep(table, np.argpartition(ranks, leaving - 1)[leaving:])

    def _keep(self, table: Rows, staying: Ints) -> list[Rows]:
        stays = np.zeros(len(table), bool)
        stays[staying] = True
        self.table = table[stays] if stays.any() else None
        return [] if stays.all() else [as_plain(self.plan, table[~stays])]

    def aligned(self, maps: LevelMaps) -> "Cells":
        return replace(self, table=self.table and self.table.recoded(maps))

    def merge(self, other: "Cells") -> list[Rows]:
        """Gives what the table cannot hold, as `take` does."""
        if other.table is None:
            return []
        self.resting = 0
        return self.take(other.table)

    def restricted(self, plan: FoldPlan, numeric: list[int], categorical: list[int]) -> "Cells":
        return Cells(plan, self.table and self.table.only(numeric, categorical))
