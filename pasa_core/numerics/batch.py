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
    """`Family.constant` of plain rows."""
    if family.squared_loss:  # Here a weight is not a count of rows, so equal rows cannot be pooled.
        return family.constant(rows.y, rows.weight)
    return family.constant(*rows.tallied)


@dataclass
class Batch:
    """Some rows with their family and design matrix, which is all that their likelihood needs."""

    family: Family
    rows: Rows
    design: Design
    multiples: Floats | None = None  # how many times each row counts, if not once
    # A batch that is being folded needs its information at nearly every β, so it is taken at once.
    folded: bool = False

    def __post_init__(self) -> None:
        self.within = self.rows.within
        self.weight = self.rows.weight
        if self.multiples is not None:
            self.weight = self.multiples if self.weight is None else self.multiples * self.weight
        self.saturated = saturated_sum(self.family, self.rows, self.multiples)
        self.fixed_information: Floats | None = None  # A linear model's is the same at every β.

    def times(self, factor: Floats) -> "Batch":
        """The same batch, with each row counting `factor` times as much."""
        return replace(self, multiples=self.counted(factor))

    def counted(self, values: Floats) -> Floats:
        """A value for each row, times the number of times that the row counts."""
        return values if self.multiples is None else values * self.multiples

    def eta(self, beta: Floats) -> Floats:
        eta = self.design.times(beta)
        offset = self.rows.offset
        return eta if offset is None else eta + offset

    def likelihood(self, eta: Floats) -> Likelihood:
        return self.family.likelihood(eta, self.rows.y).times(self.weight)

    def pearson(self, eta: Floats, likelihood: Likelihood) -> Floats:
        """Each row's Σw(y − μ)²/variance, given its likelihood at η."""
        pearson = likelihood.score**2
        if self.within is not None and self.weight is not None:
            response = self.family.response(eta)
            pearson += (self.counted(self.within.spread) * response) * (self.weight * response)
        pearson /= np.maximum(likelihood.weight, TINY)
        return pearson

    def squared_scores(self, eta: Floats, likelihood: Likelihood) -> Floats:
        """Each row's part in the robust errors' meat: Σ score² over its records."""
        if self.weight is None:
            return likelihood.score**2
        score = likelihood.score / np.maximum(self.weight, TINY)  # at a weight of 1
        if self.within is None or self.within.squares is None:
            prior_weight = 1.0 if self.rows.weight is None else self.rows.weight
            return self.counted((prior_weight * score) ** 2)
        # A record's score is w·(score + response·(y − ȳ)). Square that, and sum over the cell.
        response = self.family.response(eta)
        cell = self.within.squares
        from_spread = response * (2 * score * cell.residual_sum + response * cell.spread)
        return self.counted(np.maximum(cell.weight * score**2 + from_spread, 0))

    def bounding_sums(self) -> Floats:
        """Column sums of X over the rows that bound η from below, and over those that do above.

        In a logistic model these are the successes and the failures. A level that has none of one
        kind is separated, and these sums show that without keeping any row.
        """
        if not self.family.separable:
            return np.zeros((2, self.design.width))
        return np.array([self.design.cross(rows) for rows in self.family.bounds_eta(self.rows.y)])
