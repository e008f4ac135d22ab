"""How skewed an estimate is, given how skewed the residuals are.

An estimate is Σ c·e over the rows, where e is a row's residual and c is its weight in the estimate.
Its skewness is the residuals' times Σc³/(Σc²)^1.5. That is large in a small arm, and 0 for the
difference of two equal ones.
"""

from dataclasses import dataclass

import numpy as np

from pasa_core.basics.arrays import TINY, Floats
from pasa_core.support.contrasts import Contrasts


@dataclass(frozen=True)
class Skewness:
    """What a fit keeps of its residuals, so that any contrast's skewness can be found later.

    Σc³ is a cubic form in the contrast, which a narrow design keeps whole in `cubes`. A wide one
    keeps a quadratic form, `bound`, that is at least |Σc³|/√Σc².
    """

    of_residuals: float
    inverse: Floats  # V, so that Σc² = l'Vl
    dispersion: float  # the residuals' pooled variance
    cubes: Floats | None
    bound: Floats | None

    def of(self, contrasts: Contrasts) -> Floats:
        """The size of each estimate's skewness."""
        squares = np.maximum(contrasts.variances(self.inverse), TINY)
        if self.bound is not None:
            return np.asarray(abs(self.of_residuals) * contrasts.variances(self.bound) / squares)
        cubed = np.zeros(len(contrasts))
        for column, square in zip(np.eye(len(self.inverse)), np.asarray(self.cubes), strict=True):
            cubed += contrasts.times_matrix(column[:, None])[0] * contrasts.variances(square)
        return np.asarray(np.abs(self.of_residuals * cubed) / squares**1.5)

    def pooled_variances(self, contrasts: Contrasts) -> Floats:
        """The model's own variances, which go by the residuals of every arm."""
        return self.dispersion * contrasts.variances(self.inverse)
