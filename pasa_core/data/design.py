"""A batch's design matrix X. Indicator columns are never expanded: their sums are counts."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pasa_core.basics.arrays import ColumnArrays, Floats, Ints, Mask
from pasa_core.data.layout import Layout, TermSpan
from pasa_core.data.rows import Rows
from pasa_core.glm.families import Family, Likelihood


def _product(span: TermSpan, rows: Rows) -> Floats:
    value: Floats = rows.columns[rows.lead + span.numeric[0]]
    for i in span.numeric[1:]:
        value = value * rows.columns[rows.lead + i]
    return value


def _raw(layout: Layout, rows: Rows) -> ColumnArrays:
    """The dense columns but the constant, uncentred. Plain variables are not copied."""
    if layout.dense_is_plain:
        return rows.columns[rows.lead : rows.lead + len(layout.dense)]
    return tuple(_product(span, rows) for span in layout.dense)


def choose_centre(layout: Layout, rows: Rows) -> Floats:
    """A typical value of each dense column, subtracted so that 1e9 + i can be a predictor.

    It may stay fixed for good. If later rows move away from it, the column's variance grows too.
    """
    centre = np.zeros(layout.dense_width)
    if layout.formula.spans_constant:
        some = rows[:: max(1, len(rows) // 64)]
        centre[1:] = np.sort(np.reshape(_raw(layout, some), (-1, len(some))))[:, len(some) // 2]
    return centre


class Sweep(NamedTuple):
    """Rows evaluated at one β. The last two are there only if they came at little extra cost."""

    eta: Floats
    likelihood: Likelihood
    kernel_sum: float
    gradient: Floats
    information: Floats | None = None
    bounding_sums: Floats | None = None


class Design:
    """The products in NumPy. `pasa_core.native.design` overrides them with compiled ones.

    A term with categorical factors gives each row one entry: in column `cells`, of size `scales`.
    """

    def __init__(self, layout: Layout, rows: Rows, centre: Floats) -> None:
        self.width, self._spans, self._d = layout.width, layout.sparse, layout.dense_width
        self._raw, self._centre, self._n = _raw(layout, rows), centre, len(rows)
        self._cells = np.empty((len(layout.sparse), len(rows)), np.int32)
        for cells, span in zip(self._cells, layout.sparse, strict=True):
            cells[:] = rows.codes[span.categorical[-1]]
            for factor, size in zip(span.categorical[-2::-1], span.shape[-2::-1], strict=True):
                cells *= size
                cells += rows.codes[factor]
            cells += span.start
        self._scales: Floats | None = None
        if any(span.numeric for span in layout.sparse):
            ones = np.ones(len(rows))
            self._scales = np.array([_product(s, rows) if s.numeric else ones for s in self._spans])

    def __len__(self) -> int:
        return self._n

    @cached_property
    def _dense(self) -> Floats:
        dense = np.empty((self._d, self._n))
        dense[0] = 1
        for raw, centre, line in zip(self._raw, self._centre[1:], dense[1:], strict=True):
            np.subtract(raw, centre, out=line)
        return dense

    def _scaled(self, term: int, v: Floats) -> Floats:
        scaled: Floats = v if self._scales is None else v * self._scales[term]
        return scaled

    def _sums(self, term: int, v: Floats) -> Floats:
        sums = np.bincount(self._cells[term], self._scaled(term, v), self.width)
        return sums[self._spans[term].columns].astype(np.float64)

    def magnitudes(self) -> "Design":
        """|X|."""
        other = Design.__new__(Design)  # Always in NumPy: the kernels read the signed values.
        vars(other).update(vars(self))
        other._dense = np.abs(self._dense)
        other._scales = None if self._scales is None else np.abs(self._scales)
        return other

    def times(self, beta: Floats) -> Floats:
        """Xβ."""
        return self.times_matrix(beta)

    def times_matrix(self, matrix: Floats) -> Floats:
        """(XM)', for M with a row for each column of X."""
        result: Floats = matrix[: self._d].T @ self._dense
        for term, cells in enumerate(self._cells):
            result += self._scaled(term, matrix.T.take(cells, axis=-1))
        return result

    def cross(self, v: Floats) -> Floats:
        """X'v."""
        return np.concatenate(
            [self._dense @ v, *(self._sums(t, v) for t in range(len(self._spans)))]
        )

    def gram(self, w: Floats | None) -> Floats:
        """X'WX. None stands for weights of 1."""
        d, result = self._d, np.zeros((self.width, self.width))
        weighed = self._dense if w is None else self._dense * w
        result[:d, :d] = weighed @ self._dense.T
        for t, span in enumerate(self._spans):
            result[span.columns, :d] = np.array([self._sums(t, row) for row in weighed]).T
            own, cells = self._scaled(t, weighed[0]), self._cells[t] - span.start
            for u, other in enumerate(self._spans[: t + 1]):
                pairs = cells * other.width + (self._cells[u] - other.start)
                table = np.bincount(pairs, self._scaled(u, own), span.width * other.width)
                result[span.columns, other.columns] = table.reshape(span.width, other.width)
        return np.tril(result) + np.tril(result, -1).T

    def _entries(self) -> list[tuple[Any, Floats]]:
        """Each row's entries, in the order of their columns: where they stand, and their sizes."""
        ones = self._dense[0]
        sparse = [(cells, self._scaled(t, ones)) for t, cells in enumerate(self._cells)]
        return [*enumerate(self._dense), *sparse]

    def add_cross_by(self, v: Floats, groups: Ints, sums: Floats) -> None:
        """Add X'v over each group's rows to its row of `sums`."""
        for column, size in self._entries():
            np.add.at(sums, (groups, column), size * v)

    def add_gram_by(self, w: Floats, groups: Ints, triangles: Floats) -> None:
        """Add X'WX over each group's rows to its lower triangle, which is packed line by line."""
        entries = self._entries()
        for i, (line, size) in enumerate(entries):
            for column, other in entries[: i + 1]:
                np.add.at(triangles, (groups, line * (line + 1) // 2 + column), w * size * other)

    def squares_by(self, w: Floats, groups: Ints, directions: Floats, count: int) -> Floats:
        """[group, direction]: Σ w(x'u)² over each of `count` groups, for each column u."""
        sums = [np.bincount(groups, w * self.times(u) ** 2, count) for u in directions.T]
        return np.array(sums, np.float64).reshape(-1, count).T

    def powers_along(self, directions: Floats, w: Floats, v: Floats) -> Floats:
        """Two rows: Σ w(x'u)² and Σ v(x'u)⁴, for each column u."""
        squares = np.square(self.times_matrix(directions))
        return np.array([squares @ w, np.square(squares, out=squares) @ v])

    def sweep(
        self, family: Family, beta: Floats, rows: Rows, weight: Floats | None, whole: bool
    ) -> Sweep:
        """`whole` says that the information will be wanted too."""
        eta = self.times(beta) if rows.offset is None else self.times(beta) + rows.offset
        found = family.likelihood(eta, rows.y).times(weight)
        return Sweep(eta, found, float(found.kernel.sum()), self.cross(found.score))

    def variances(self, covariance: Floats) -> Floats:
        """x'Vx for each row."""
        d, dense = self._d, self._dense
        result: Floats = np.einsum("ij,ij->j", covariance[:d, :d] @ dense, dense)
        for t, cells in enumerate(self._cells):
            shared = np.einsum("ij,ij->j", covariance[:d].take(cells, axis=1), dense)
            for u in range(t):
                shared += self._scaled(u, covariance.take(cells * self.width + self._cells[u]))
            own = self._scaled(t, covariance.diagonal().take(cells))
            result += self._scaled(t, 2 * shared + own)
        return result

    def least(self, by_column: Floats) -> Floats:
        """For each row, the least of the values of the columns that it is in."""
        least = np.full(self._n, by_column[: self._d].min())
        for cells in self._cells:
            np.minimum(least, by_column.take(cells), out=least)
        return least

    def moves_along(self, directions: Floats) -> Mask:
        """The rows whose η changes along any of the directions, by more than rounding."""
        moves = np.zeros(self._n, dtype=bool)
        if len(directions):
            size = self.magnitudes()
            for direction in directions:
                moves |= np.abs(self.times(direction)) > 1e-6 * size.times(np.abs(direction))
        return moves

    def extremes(self) -> Floats:
        """Each column's largest magnitude."""
        largest = np.ones(len(self._spans)) if self._scales is None else np.abs(self._scales).max(1)
        widths = np.array([span.width for span in self._spans], np.intp)
        return np.concatenate([self._dense_extremes(), np.repeat(largest, widths)])

    def _dense_extremes(self) -> Floats:
        extremes: Floats = np.maximum(self._dense.max(axis=1), -self._dense.min(axis=1))
        return extremes
