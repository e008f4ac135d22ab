"""Products with a batch's design matrix X, computed without expanding its indicator columns."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pasa_core.basics.arrays import ColumnArrays, Floats, Ints, Mask
from pasa_core.data.layout import Layout, TermSpan
from pasa_core.data.rows import Rows
from pasa_core.glm.families import Family, Likelihood


def _product(span: TermSpan, rows: Rows) -> Floats:
    """The product of a term's numeric factors, for each row."""
    value: Floats = rows.columns[rows.lead + span.numeric[0]]
    for i in span.numeric[1:]:
        value = value * rows.columns[rows.lead + i]
    return value


def _raw(layout: Layout, rows: Rows) -> ColumnArrays:
    """The dense columns other than the constant, uncentred. Plain variables are not copied."""
    if layout.dense_is_plain:
        return rows.columns[rows.lead : rows.lead + len(layout.dense)]
    return tuple(_product(span, rows) for span in layout.dense)


def choose_centre(layout: Layout, rows: Rows) -> Floats:
    """A typical value of each dense column, to be subtracted from it.

    Without this, a predictor such as 1e9 + i would lose all its digits in X'X. A rough median is
    enough, and it never needs updating: if later rows move away from it, the variance grows too.
    """
    centre = np.zeros(layout.dense_width)
    if layout.formula.spans_constant:
        spaced_rows = rows[:: max(1, len(rows) // 64)]
        centre[1:] = np.sort(np.reshape(_raw(layout, spaced_rows), (-1, len(spaced_rows))))[
            :, len(spaced_rows) // 2
        ]
    return centre


class Sweep(NamedTuple):
    """The log-likelihood of some rows and its derivatives, at one β.

    The last two fields are filled only where they came at little extra cost.
    """

    eta: Floats
    likelihood: Likelihood
    kernel_sum: float
    gradient: Floats
    information: Floats | None = None
    bounding_sums: Floats | None = None


class Design:
    """The design matrix X of some rows, with its products written in NumPy.

    A subclass overrides the products with compiled ones. A sparse term has just one nonzero entry
    in each row: `_entry_columns` has its column, and `_scales` its value where that is not always
    1. `_d` is the number of dense columns, and `_n` that of rows.
    """

    def __init__(self, layout: Layout, rows: Rows, centre: Floats) -> None:
        self.width = layout.width
        self._spans = layout.sparse
        self._d = layout.dense_width
        self._n = len(rows)
        self._raw = _raw(layout, rows)
        self._centre = centre
        self._entry_columns = np.empty((len(layout.sparse), len(rows)), np.int32)
        for columns, span in zip(self._entry_columns, layout.sparse, strict=True):
            columns[:] = rows.codes[span.categorical[-1]]
            for factor, size in zip(span.categorical[-2::-1], span.shape[-2::-1], strict=True):
                columns *= size
                columns += rows.codes[factor]
            columns += span.start
        self._scales: Floats | None = None
        if any(span.numeric for span in layout.sparse):
            ones = np.ones(len(rows))
            self._scales = np.array([_product(s, rows) if s.numeric else ones for s in self._spans])

    def __len__(self) -> int:
        return self._n

    @cached_property
    def _dense(self) -> Floats:
        """The constant and the centred dense columns, with an array row for each."""
        dense = np.empty((self._d, self._n))
        dense[0] = 1
        for raw, centre, column in zip(self._raw, self._centre[1:], dense[1:], strict=True):
            np.subtract(raw, centre, out=column)
        return dense

    def _scaled(self, term: int, v: Floats) -> Floats:
        """v times each row's entry in a sparse term."""
        scaled: Floats = v if self._scales is None else v * self._scales[term]
        return scaled

    def _sums(self, term: int, v: Floats) -> Floats:
        """X'v over the columns of one sparse term."""
        sums = np.bincount(self._entry_columns[term], self._scaled(term, v), self.width)
        return sums[self._spans[term].columns].astype(np.float64)

    def magnitudes(self) -> "Design":
        """The design whose entries are the absolute values of this one's."""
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
        for term, columns in enumerate(self._entry_columns):
            result += self._scaled(term, matrix.T.take(columns, axis=-1))
        return result

    def cross(self, v: Floats) -> Floats:
        """X'v."""
        return np.concatenate(
            [self._dense @ v, *(self._sums(t, v) for t in range(len(self._spans)))]
        )

    def gram(self, w: Floats | None) -> Floats:
        """X'WX. None stands for weights of 1."""
        d = self._d
        result = np.zeros((self.width, self.width))
        weighted = self._dense if w is None else self._dense * w
        result[:d, :d] = weighted @ self._dense.T
        for term, span in enumerate(self._spans):
            result[span.columns, :d] = np.array([self._sums(term, row) for row in weighted]).T
            scaled_weights = self._scaled(term, weighted[0])
            combinations = self._entry_columns[term] - span.start
            # The product of two sparse terms is a weighted cross-tabulation of their levels.
            for other_term, other in enumerate(self._spans[: term + 1]):
                pairs = combinations * other.width + (self._entry_columns[other_term] - other.start)
                table = np.bincount(
                    pairs, self._scaled(other_term, scaled_weights), span.width * other.width
                )
                result[span.columns, other.columns] = table.reshape(span.width, other.width)
        return np.tril(result) + np.tril(result, -1).T

    def _entries(self) -> list[tuple[Any, Floats]]:
        """Each row's entries, in the order of their columns: where they stand, and their sizes."""
        ones = self._dense[0]
        sparse = [(columns, self._scaled(t, ones)) for t, columns in enumerate(self._entry_columns)]
        return [*enumerate(self._dense), *sparse]

    def add_cross_by(self, v: Floats, groups: Ints, sums: Floats) -> None:
        """Add X'v over each group's rows to its row of `sums`."""
        for column, size in self._entries():
            np.add.at(sums, (groups, column), size * v)

    def add_gram_by(self, w: Floats, groups: Ints, triangles: Floats) -> None:
        """Add X'WX over each group's rows to its lower triangle, which is packed row by row."""
        entries = self._entries()
        for i, (row, size) in enumerate(entries):
            for column, other in entries[: i + 1]:
                np.add.at(triangles, (groups, row * (row + 1) // 2 + column), w * size * other)

    def squares_by(self, w: Floats, groups: Ints, directions: Floats, count: int) -> Floats:
        """Σ w(x'u)² for each of `count` groups (rows) and each direction u (columns)."""
        sums = [np.bincount(groups, w * self.times(u) ** 2, count) for u in directions.T]
        return np.array(sums, np.float64).reshape(-1, count).T

    def powers_along(self, directions: Floats, w: Floats, v: Floats) -> Floats:
        """Two rows: Σ w(x'u)² and Σ v(x'u)⁴, for each column u."""
        squares = np.square(self.times_matrix(directions))
        return np.array([squares @ w, np.square(squares, out=squares) @ v])

    def sweep(
        self, family: Family, beta: Floats, rows: Rows, weight: Floats | None, whole: bool
    ) -> Sweep:
        """Evaluate the rows at β. `whole` says that the caller will want the information too."""
        eta = self.times(beta) if rows.offset is None else self.times(beta) + rows.offset
        terms = family.likelihood(eta, rows.y).times(weight)
        return Sweep(eta, terms, float(terms.kernel.sum()), self.cross(terms.score))

    def variances(self, covariance: Floats) -> Floats:
        """x'Vx for each row."""
        d = self._d
        dense = self._dense
        result: Floats = np.einsum("ij,ij->j", covariance[:d, :d] @ dense, dense)
        for t, columns in enumerate(self._entry_columns):
            off_diagonal = np.einsum("ij,ij->j", covariance[:d].take(columns, axis=1), dense)
            for u in range(t):
                off_diagonal += self._scaled(
                    u, covariance.take(columns * self.width + self._entry_columns[u])
                )
            diagonal = self._scaled(t, covariance.diagonal().take(columns))
            result += self._scaled(t, 2 * off_diagonal + diagonal)
        return result

    def least(self, by_column: Floats) -> Floats:
        """For each row, the least of the values of the columns that it is in."""
        least = np.full(self._n, by_column[: self._d].min())
        for columns in self._entry_columns:
            np.minimum(least, by_column.take(columns), out=least)
        return least

    def moves_along(self, directions: Floats) -> Mask:
        """The rows whose η changes along any of the directions, by more than rounding."""
        moves = np.zeros(self._n, dtype=bool)
        if len(directions):
            # The share 1e-6 of the terms' sizes is a judgement, set far above a double's rounding.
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
