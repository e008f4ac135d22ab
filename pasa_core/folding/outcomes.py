"""Running sums of the outcome alone: enough for the null deviance and for starting values."""

from dataclasses import dataclass

import numpy as np

from pasa_core.arrays import weighted_sum
from pasa_core.families import Family
from pasa_core.numerics.objective import Batch


@dataclass(frozen=True)
class Outcomes:
    """`spread` is the weighted sum of squares about the weighted mean."""

    n: int = 0
    weight: float = 0.0
    mean: float = 0.0
    spread: float = 0.0
    saturated: float = 0.0

    @staticmethod
    def of(batch: Batch) -> "Outcomes":
        y, weight = batch.rows.y, batch.weight
        total = float(len(y) if weight is None else weight.sum())
        mean = weighted_sum(y, weight) / total
        away = y - mean
        spread = float(away @ (away if weight is None else away * weight))
        return Outcomes(len(y), total, mean, spread, batch.saturated)

    def __add__(self, other: "Outcomes") -> "Outcomes":
        if not other.n:
            return self
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / weight
        return Outcomes(
            self.n + other.n,
            weight,
            self.mean + gap * share,
            self.spread + other.spread + gap * gap * self.weight * share,
            self.saturated + other.saturated,
        )

    def null_deviance(self, family: Family, intercept: bool) -> float:
        """Of the model with one mean for every row. A kernel is linear in y, but for y²."""
        mean = np.array([self.mean])
        with np.errstate(all="ignore"):
            if intercept:
                kernel = -family.saturated(np.clip(mean, *family.mean_range))
            else:
                kernel = family.likelihood(np.zeros(1), mean).kernel
        squares = self.spread if family.squared_loss else 0.0
        return self.saturated + self.weight * float(kernel[0]) + squares
