"""A batch's design matrix X. Indicator columns are never expanded: their sums are counts."""

import copy
from typing import NamedTuple

import numpy as np

from pasa_core.arrays import Floats, Ints
from pasa_core.data.layout import Layout, Span
from pasa_core.data.rows import Rows

# OpenBLAS has a fast kernel for small products. Beyond it, the symmetric product is faster.
_SMALL_PRODUCT = 1_000_000


class _Cells(NamedTuple):
    """A term with categorical factors: each row has one entry, 1 or `value`, in column `place`."""

    columns: slice
    width: int
    place: Ints
    value: Floats | None

    def scaled(self, v: Floats) -> Floats:
        return v if self.value is None else v * self.value

    def sums(self, v: Floats) -> Floats:
        return np.bincount(self.place, self.scaled(v), self.width).astype(np.float64, copy=False)


def _product(span: Span, rows: Rows) -> Floats:
    value: Floats = rows.values[rows.lead + span.numeric[0]]
    for i in span.numeric[1:]:
        value = value * rows.values[rows.lead + i]
    return value


def _cells(span: Span, rows: Rows) -> _Cells:
    index = rows.codes[span.categorical[-1]].astype(np.intp)
    for factor, size in zip(span.categorical[-2::-1], span.shape[-2::-1], strict=True):
        index = index * size + rows.codes[factor]
    return _Cells(span.columns, span.width, index, _product(span, rows) if span.numeric else None)


def choose_centre(layout: Layout, rows: Rows) -> Floats:
    """A typical value of each dense column, subtracted so that 1e9 + i can be a predictor.

    It may stay fixed for good. If later rows move away from it, the column's variance grows too.
    """
    centre = np.zeros(layout.dense_width)
    if layout.formula.spans_constant and layout.dense:
        some = rows[:: max(1, len(rows) // 64)]
        ordered = np.sort([_product(span, some) for span in layout.dense], axis=1)
        centre[1:] = ordered[:, len(some) // 2]
    return centre


class Design:
    def __init__(self, layout: Layout, rows: Rows, centre: Floats) -> None:
        self.width = layout.width
        self._d = layout.dense_width
        self._dense = np.empty((self._d, len(rows)))
        self._dense[0] = 1
        if layout.dense_is_plain:
            plain = rows.values[rows.lead : rows.lead + self._d - 1]
            np.subtract(plain, centre[1:, None], out=self._dense[1:])
        else:
            for span in layout.dense:
                np.subtract(_product(span, rows), centre[span.start], out=self._dense[span.start])
        self._sparse = [_cells(span, rows) for span in layout.sparse]

    def magnitudes(self) -> "Design":
        """|X|."""
        other = copy.copy(self)
        other._dense = np.abs(self._dense)
        other._sparse = [
            cells if cells.value is None else cells._replace(value=np.abs(cells.value))
            for cells in self._sparse
        ]
        return other

    def times(self, beta: Floats) -> Floats:
        """Xβ."""
        result: Floats = beta[: self._d] @ self._dense
        for cells in self._sparse:
            result += cells.scaled(beta[cells.columns].take(cells.place))
        return result

    def times_matrix(self, matrix: Floats) -> Floats:
        """(XM)', for M with a row for each column of X."""
        result: Floats = matrix[: self._d].T @ self._dense
        for cells in self._sparse:
            result += cells.scaled(matrix[cells.columns].T.take(cells.place, axis=1))
        return result

    def cross(self, v: Floats) -> Floats:
        """X'v."""
        if not self._sparse:
            return self._dense @ v
        return np.concatenate([self._dense @ v, *(cells.sums(v) for cells in self._sparse)])

    def gram(self, w: Floats | None) -> Floats:
        """X'WX, for weights that are not negative. None stands for ones."""
        d, dense = self._d, self._dense
        if not self._sparse and d * dense.size > _SMALL_PRODUCT:
            root = dense if w is None else dense * np.sqrt(w)
            return root @ root.T
        weighted = dense.copy() if w is None else dense * w
        if not self._sparse:
            return weighted @ dense.T
        result = np.zeros((self.width, self.width))
        result[:d, :d] = weighted @ dense.T
        for i, cells in enumerate(self._sparse):
            sums = np.array([cells.sums(row) for row in weighted])
            result[:d, cells.columns], result[cells.columns, :d] = sums, sums.T
            own = cells.scaled(weighted[0])
            diagonal = sums[0] if cells.value is None else cells.sums(own)
            np.fill_diagonal(result[cells.columns, cells.columns], diagonal)
            for other in self._sparse[:i]:
                pairs, size = cells.place * other.width + other.place, cells.width * other.width
                table = np.bincount(pairs, other.scaled(own), size).reshape(-1, other.width)
                result[cells.columns, other.columns] = table
                result[other.columns, cells.columns] = table.T
        return result

    def reach(self) -> Floats:
        """Each column's largest magnitude."""
        parts = [np.maximum(self._dense.max(axis=1), -self._dense.min(axis=1))]
        for cells in self._sparse:
            largest = 1.0 if cells.value is None else np.abs(cells.value).max()
            parts.append(np.full(cells.width, largest))
        return np.concatenate(parts)

    def variances(self, covariance: Floats) -> Floats:
        """x'Vx for each row."""
        d, dense = self._d, self._dense
        result: Floats = np.einsum("ij,ij->j", covariance[:d, :d] @ dense, dense)
        for i, cells in enumerate(self._sparse):
            block = 2 * covariance[cells.columns]
            shared = np.einsum("ij,ij->j", block[:, :d].T.take(cells.place, axis=1), dense)
            for other in self._sparse[:i]:
                pairs = cells.place * self.width + other.place
                shared += other.scaled(block.ravel()[other.columns.start :].take(pairs))
            shared += cells.scaled(covariance.diagonal()[cells.columns].take(cells.place))
            result += cells.scaled(shared)
        return result

    def leverages(self, root: Floats, reach: Floats) -> Floats:
        """Roughly x'R'Rx for each row. Single precision will do for sampling."""
        if self._sparse or reach.max() > 1e15 or np.abs(root).max() > 1e15:
            return self.variances(root.T @ root)
        white = root.astype(np.float32) @ self._dense.astype(np.float32)
        result: Floats = np.einsum("ij,ij->j", white, white).astype(np.float64)
        return result
