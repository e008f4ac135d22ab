"""Checked rows, held as raw columns with no indicator expanded."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pasa_core.arrays import Floats, Hashes, Ints, Mask


@dataclass(frozen=True)
class Rows:
    """One array row per variable, so that each variable is contiguous.

    `values` holds the outcome, the weight and the offset where the model has them, and then the
    formula's numeric factors. `codes` holds each categorical factor's place among its levels.
    Under `cluster` each row has its cluster's hash, and under `window` its pane's number.
    """

    values: Floats
    codes: Ints
    weighted: bool
    has_offset: bool
    clusters: Hashes | None = None
    panes: Ints | None = None

    def __len__(self) -> int:
        return int(self.values.shape[1])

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

    def _variable(self, index: int) -> Floats:
        variable: Floats = self.values[index]
        return variable

    def holding(self, values: Floats, codes: Ints) -> "Rows":
        return Rows(values, codes, self.weighted, self.has_offset, self.clusters, self.panes)

    def __getitem__(self, which: slice | Ints | Mask) -> "Rows":
        index = which if isinstance(which, slice) or which.dtype != bool else np.flatnonzero(which)

        def pick(array: Any) -> Any:
            if array is None:
                return None
            return array[..., index] if isinstance(index, slice) else array.take(index, axis=-1)

        values, codes, *rest = map(pick, (self.values, self.codes, self.clusters, self.panes))
        return Rows(values, codes, self.weighted, self.has_offset, *rest)

    def recoded(self, maps: Sequence[Sequence[int] | Ints]) -> "Rows":
        codes = np.empty(self.codes.shape, np.int16)
        for new, old, table in zip(codes, self.codes, maps, strict=True):
            new[:] = np.asarray(table, np.int16).take(old)
        return self.holding(self.values, codes)

    def only(self, numeric: Sequence[int], categorical: Sequence[int]) -> "Rows":
        """The same rows with just the given factors."""
        kept = [*range(self.lead), *(self.lead + i for i in numeric)]
        return self.holding(self.values[kept], self.codes[list(categorical)])


def concatenate(pieces: Sequence[Rows]) -> Rows:
    if len(pieces) == 1:
        return pieces[0]
    return pieces[0].holding(
        np.concatenate([piece.values for piece in pieces], axis=1),
        np.concatenate([piece.codes for piece in pieces], axis=1),
    )
