"""Running sums of the outcome alone: for the null deviance, starting values and its skewness."""

from dataclasses import dataclass

import numpy as np

from pasa_core.basics.arrays import weighted_sum
from pasa_core.data.rows import Rows
from pasa_core.glm.families import Family
from pasa_core.numerics.batch import Batch

# The relative rounding of an outcome: a hundred times a double's own, since sums add to it.
_ROUNDING = 2e-14


@dataclass(frozen=True)
class Outcomes:
    """The count, mean and spread of some outcomes. Two of these add up without losing digits."""

    n: int = 0  # records
    weight: float = 0.0  # Σw
    mean: float = 0.0  # ȳ, weighted
    spread: float = 0.0  # Σw(y − ȳ)²
    saturated: float = 0.0  # Σw·saturated(y), the part of the deviance that is free of β

    @staticmethod
    def of(batch: Batch) -> "Outcomes":
        if batch.multiples is None:
            y, weight = batch.rows.tallied
        else:
            y, weight = batch.rows.y, batch.weight
        total = float(len(y) if weight is None else weight.sum())
        mean = weighted_sum(y, weight) / total
        deviation = y - mean
        spread = float(deviation @ (deviation if weight is None else deviation * weight))
        if batch.within is not None:
            spread += float(batch.within.spread.sum())
        saturated = 0.0 if batch.family.squared_loss else batch.saturated
        return Outcomes(n=batch.rows.n, weight=total, mean=mean, spread=spread, saturated=saturated)

    def __add__(self, other: "Outcomes") -> "Outcomes":
        if not other.n:
            return self
        weight = self.weight + other.weight
        gap = other.mean - self.mean
        share = other.weight / weight
        return Outcomes(
            n=self.n + other.n,
            weight=weight,
            mean=self.mean + gap * share,
            spread=self.spread + other.spread + gap * gap * self.weight * share,
            saturated=self.saturated + other.saturated,
        )

    @property
    def rounding(self) -> float:
        """A sum of squares that the rounding of the outcomes could explain."""
        return _ROUNDING**2 * self.weight * self.mean**2

    @property
    def constant(self) -> bool:
        """Whether all the outcomes are the same, but for rounding."""
        return self.spread <= self.rounding

    def null_deviance(self, family: Family, intercept: bool) -> float:
        """The deviance of the model with one mean for every row.

        These sums are enough, since a deviance kernel is linear in y, but for least squares' y².
        """
        mean = np.array([self.mean])
        with np.errstate(all="ignore"):
            if intercept:
                kernel = -family.saturated(np.clip(mean, *family.mean_range))
            else:
                kernel = family.likelihood(np.zeros(1), mean).kernel
        squares = self.spread if family.squared_loss else 0.0
        return self.saturated + self.weight * float(kernel[0]) + squares


@dataclass(frozen=True)
class CentralMoments:
    """The outcome's weighted moments up to the third, which tells how skewed it is."""

    weight: float = 0.0  # Σw
    mean: float = 0.0
    second: float = 0.0  # Σw(y − ȳ)²
    third: float = 0.0  # Σw(y − ȳ)³

    @staticmethod
    def of(rows: Rows) -> "CentralMoments":
        """The moments of plain rows, not of cells."""
        total = float(len(rows) if rows.weight is None else rows.weight.sum())
        mean = weighted_sum(rows.y, rows.weight) / total
        deviation = rows.y - mean
        squares = deviation * deviation
        second = weighted_sum(squares, rows.weight)
        return CentralMoments(total, mean, second, weighted_sum(squares * deviation, rows.weight))

    def __add__(self, other: "CentralMoments") -> "CentralMoments":
        if not other.weight:
            return self
        weight = self.weight + other.weight
        mean = self.mean + (other.mean - self.mean) * (other.weight / weight)
        second = third = 0.0
        for part in (self, other):
            deviation = part.mean - mean
            second += part.second + part.weight * deviation**2
            third += part.third + 3 * deviation * part.second + part.weight * deviation**3
        return CentralMoments(weight, mean, second, third)
