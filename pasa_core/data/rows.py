"""Checked rows, held as raw columns with no indicator expanded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pasa_core.arrays import Floats, Hashes, Ints, Mask


class Squares(NamedTuple):
    """What robust errors need of a cell's records."""

    weight: Floats  # Σw²
    lean: Floats  # Σw²(y − ȳ)
    spread: Floats  # Σw²(y − ȳ)²


class Moments(NamedTuple):
    """What a cell knows of its records beside Σw and ȳ."""

    records: Floats  # how many there are
    spread: Floats  # Σw(y − ȳ)²
    saturated: Floats  # Σw·saturated(y), the part of the deviance that is free of η
    squares: Squares | None


@dataclass(frozen=True)
class Rows:
    """One array row per variable, so that each variable is contiguous.

    `values` holds the outcome, the weight and the offset where the model has them, and then the
    formula's numeric factors. `codes` holds each categorical factor's place among its levels.
    Under `cluster` each row has its cluster's hash, and under `window` its pane's number.

    Rows with `moments` are cells: each stands for records that share one design row and offset,
    with their Σw as its weight and their mean as its outcome.
    """

    values: Floats
    codes: Ints
    weighted: bool
    has_offset: bool
    clusters: Hashes | None = None
    panes: Ints | None = None
    moments: Floats | None = None

    def __len__(self) -> int:
        return int(self.values.shape[1])

    @property
    def n(self) -> int:
        """The records that they stand for."""
        return len(self) if self.moments is None else int(self.moments[0].sum())

    @property
    def lead(self) -> int:
        """How many of `values` come before the numeric factors."""
        return 1 + self.weighted + self.has_offset

    @property
    def y(self) -> Floats:
        return self._variable(0)

    @property
    def weight(self) -> Floats | None:
        return self._variable(1) if self.weighted else None

    @property
    def offset(self) -> Floats | None:
        return self._variable(1 + self.weighted) if self.has_offset else None

    @property
    def predictors(self) -> Floats:
        """The offset and the numeric factors."""
        return self.values[1 + self.weighted :]

    @property
    def within(self) -> Moments | None:
        if self.moments is None:
            return None
        records, spread, saturated, *squares = self.moments
        return Moments(records, spread, saturated, Squares(*squares) if squares else None)

    def _variable(self, index: int) -> Floats:
        variable: Floats = self.values[index]
        return variable

    def _arrays(self) -> tuple[Any, ...]:
        return self.values, self.codes, self.clusters, self.panes, self.moments

    def _from_arrays(self, values: Any, codes: Any, *rest: Any) -> "Rows":
        return Rows(values, codes, self.weighted, self.has_offset, *rest)

    def __getitem__(self, which: slice | Ints | Mask) -> "Rows":
        if isinstance(which, slice):
            return self._from_arrays(*(a if a is None else a[..., which] for a in self._arrays()))
        index = np.flatnonzero(which) if which.dtype == bool else which
        return self._from_arrays(*(a if a is None else a.take(index, -1) for a in self._arrays()))

    def recoded(self, maps: Sequence[Sequence[int] | Ints]) -> "Rows":
        codes = np.empty(self.codes.shape, np.int16)
        for new, old, table in zip(codes, self.codes, maps, strict=True):
            new[:] = np.asarray(table, np.int16).take(old)
        return self._from_arrays(self.values, codes, *self._arrays()[2:])

    def without_panes(self) -> "Rows":
        return Rows(self.values, self.codes, self.weighted, self.has_offset, self.clusters)

    def only(self, numeric: Sequence[int], categorical: Sequence[int]) -> "Rows":
        """The same rows with just the given factors."""
        kept = [*range(self.lead), *(self.lead + i for i in numeric)]
        return replace(self, values=self.values[kept], codes=self.codes[list(categorical)])


def concatenate(pieces: Sequence[Rows]) -> Rows:
    """Of plain rows, or of cells, but not of both."""
    if len(pieces) == 1:
        return pieces[0]
    arrays = zip(*(piece._arrays() for piece in pieces), strict=True)
    return pieces[0]._from_arrays(
        *(a[0] if a[0] is None else np.concatenate(a, -1) for a in arrays)
    )
