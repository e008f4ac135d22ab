"""Rows or cells, ready to be evaluated at any β."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import TINY, Floats, weighted_sum
from pasa_core.data.design import Design
from pasa_core.data.rows import Rows
from pasa_core.glm.families import Family, Likelihood


def saturated_sum(family: Family, rows: Rows, multiples: Floats | None = None) -> float:
    """The part of the deviance that is free of β."""
    if (within := rows.within) is not None:
        return weighted_sum(within.spread if family.squared_loss else within.saturated, multiples)
    if family.squared_loss:
        return 0.0
    if multiples is None:
        y, weight = rows.tallied
        return weighted_sum(family.saturated(y), weight)
    each = family.saturated(rows.y)
    return weighted_sum(each if rows.weight is None else each * rows.weight, multiples)


def constant_sum(family: Family, rows: Rows) -> float:
    """`Family.constant` of plain rows. Under squared loss a weight is no count of rows."""
    return family.constant(*((rows.y, rows.weight) if family.squared_loss else rows.tallied))


@dataclass
class Batch:
    """`multiples` is how many times each row counts. None is once.

    A batch being `folded` nearly always needs its information wherever it is evaluated.
    """

    family: Family
    rows: Rows
    design: Design
    multiples: Floats | None = None
    folded: bool = False

    def __post_init__(self) -> None:
        self.within = self.rows.within
        self.weight = self.rows.weight
        if self.multiples is not None:
            self.weight = self.multiples if self.weight is None else self.multiples * self.weight
        self.saturated = saturated_sum(self.family, self.rows, self.multiples)
        self.fixed_information: Floats | None = None  # A linear model's is the same at every β.

    def times(self, factor: Floats) -> "Batch":
        return replace(self, multiples=self.counted(factor))

    def counted(self, values: Floats) -> Floats:
        return values if self.multiples is None else values * self.multiples

    def eta(self, beta: Floats) -> Floats:
        eta, offset = self.design.times(beta), self.rows.offset
        return eta if offset is None else eta + offset

    def likelihood(self, eta: Floats) -> Likelihood:
        return self.family.likelihood(eta, self.rows.y).times(self.weight)

    def pearson(self, eta: Floats, found: Likelihood) -> Floats:
        """Each row's Σw(y − μ)²/variance, given its likelihood at η."""
        pearson = found.score**2
        if self.within is not None and self.weight is not None:
            response = self.family.response(eta)
            pearson += (self.counted(self.within.spread) * response) * (self.weight * response)
        pearson /= np.maximum(found.weight, TINY)
        return pearson

    def squared_scores(self, eta: Floats, found: Likelihood) -> Floats:
        """Each row's part in the robust errors' meat: Σ score² over its records."""
        if self.weight is None:
            return found.score**2
        score, within = found.score / np.maximum(self.weight, TINY), self.within
        if within is None or within.squares is None:
            prior = 1.0 if self.rows.weight is None else self.rows.weight
            return self.counted((prior * score) ** 2)
        response, own = self.family.response(eta), within.squares
        squares = own.weight * score**2 + response * (
            2 * score * own.residual_sum + response * own.spread
        )
        return self.counted(np.maximum(squares, 0))

    def bounding_sums(self) -> Floats:
        """Column sums over the rows that keep η from falling for ever, and from rising for ever."""
        if not self.family.separable:
            return np.zeros((2, self.design.width))
        return np.array([self.design.cross(way) for way in self.family.bounds_eta(self.rows.y)])
