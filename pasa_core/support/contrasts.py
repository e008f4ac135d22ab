"""Linear combinations l'β of the internal columns, and the products that judging them takes."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pasa_core.basics.arrays import Floats


class Contrasts(Protocol):
    """Many contrasts at once. A design matrix is one, with a contrast for each row."""

    def __len__(self) -> int: ...

    def times_matrix(self, matrix: Floats) -> Floats:
        """l'u, with a row for each column u of the matrix and a column for each contrast l."""

    def variances(self, covariance: Floats) -> Floats:
        """l'Ml for each contrast l."""

    def least(self, by_column: Floats) -> Floats:
        """For each contrast, the least of the values of the columns that it uses."""


@dataclass(frozen=True)
class DenseContrasts:
    """Contrasts that are written out, as the rows of a matrix."""

    rows: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def times_matrix(self, matrix: Floats) -> Floats:
        product: Floats = (self.rows @ matrix).T
        return product

    def variances(self, covariance: Floats) -> Floats:
        variances: Floats = np.einsum("ij,ij->i", self.rows @ covariance, self.rows)
        return variances

    def least(self, by_column: Floats) -> Floats:
        least: Floats = np.where(self.rows != 0, by_column, np.inf).min(axis=1)
        return least


def orthonormal(rows: Floats, metric: Floats) -> Floats:
    """Contrasts that span the same space as the rows, with l'Ml = 1 and l'Mk = 0 between them."""
    sizes = np.sqrt(DenseContrasts(rows).variances(metric))
    scaled = rows[sizes > 0] / sizes[sizes > 0, None]
    values, vectors = np.linalg.eigh(scaled @ metric @ scaled.T)
    independent = values > 1e-12 * values.max(initial=0)
    basis: Floats = (vectors[:, independent] / np.sqrt(values[independent])).T @ scaled
    return basis
