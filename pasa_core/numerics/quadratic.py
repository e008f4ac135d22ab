"""A quadratic stand-in for a log-likelihood, and how one is moved to a wider set of columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pasa_core.basics.arrays import Floats, Ints


@dataclass(frozen=True)
class Quadratic:
    """Deviance(β) = deviance − 2·gradient'Δ + Δ'·information·Δ, with Δ = β − point.

    Keeping it round a point near the optimum, and not round zero, leaves the deviance and the
    gradient small, so that little cancels when they are used.
    """

    point: Floats
    deviance: float
    gradient: Floats
    information: Floats

    @staticmethod
    def zero(point: Floats) -> "Quadratic":
        width = len(point)
        return Quadratic(point, 0.0, np.zeros(width), np.zeros((width, width)))

    def at(self, point: Floats) -> "Quadratic":
        """The same function, expanded round another point."""
        if point is self.point:
            return self
        move = point - self.point
        gradient = self.gradient - self.information @ move
        deviance = self.deviance - float(move @ (self.gradient + gradient))
        return Quadratic(point, deviance, gradient, self.information)

    def __add__(self, other: "Quadratic") -> "Quadratic":
        """The sum, round the right-hand side's point."""
        moved = self.at(other.point)
        return Quadratic(
            other.point,
            moved.deviance + other.deviance,
            moved.gradient + other.gradient,
            moved.information + other.information,
        )

    def __mul__(self, factor: float) -> "Quadratic":
        return Quadratic(
            self.point, factor * self.deviance, factor * self.gradient, factor * self.information
        )

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.deviance + self.gradient.sum() + self.information.trace()))


@dataclass(frozen=True)
class Embedding:
    """Moves sums and coefficients from one set of columns to a wider one, which contains it."""

    index: Ints  # each old column's place among the new
    width: int  # how many new columns there are
    shift: Floats  # each dense column's old centre less its new one

    @staticmethod
    def same(width: int) -> "Embedding":
        """The embedding that changes nothing."""
        return Embedding(np.arange(width), width, np.zeros(1))

    @cached_property
    def _merges(self) -> bool:
        """Whether two columns become one, as the levels true and 1 do."""
        return bool(np.bincount(self.index).max() > 1)

    def sums(self, sums: Floats) -> Floats:
        """Column sums such as X'v, in the wider columns. The columns are the last axis."""
        result = np.zeros((*sums.shape[:-1], self.width))
        if self._merges:
            np.add.at(result.T, self.index, sums.T)
        else:
            result[..., self.index] = sums
        # Column 0 is the constant, so Σ(x + shift)·v adds that column's sum times the shift.
        result[..., : len(self.shift)] += result[..., :1] * self.shift
        return result

    def products(self, products: Floats) -> Floats:
        """A symmetric matrix such as X'WX, in the wider columns."""
        return self.sums(self.sums(products).T)

    def extremes(self, extremes: Floats) -> Floats:
        """A bound on each wider column's magnitude, given one on each narrower column's."""
        result = np.zeros(self.width)
        np.maximum.at(result, self.index, extremes)
        result[: len(self.shift)] += np.abs(self.shift)
        return result

    def backward(self, beta: Floats) -> Floats:
        """The β in the narrower columns that gives the same η."""
        narrower = beta[self.index]
        narrower[0] += self.shift @ narrower[: len(self.shift)]
        return narrower

    def forward(self, beta: Floats) -> Floats:
        """The β in the wider columns that gives the same η."""
        result = np.zeros(self.width)
        result[self.index] = beta
        result[0] -= self.shift @ beta[: len(self.shift)]
        return result

    def quadratic(self, quadratic: Quadratic, point: Floats) -> Quadratic:
        """The quadratic in the wider columns, round a point in them."""
        moved = quadratic.at(self.backward(point))
        return Quadratic(
            point, moved.deviance, self.sums(moved.gradient), self.products(moved.information)
        )
