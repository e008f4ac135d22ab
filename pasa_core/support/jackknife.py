"""The cluster jackknife's variance of a contrast, and its degrees of freedom.

The degrees of freedom are Satterthwaite's, from the design alone: 1/Σ s²/(1 − λ) over the
clusters, where s is a cluster's share of the contrast's variance and λ is its leverage along the
contrast. They are worked out once for independent rows and once for rows that are alike within a
cluster, and the fewer count. Leverages add up to the number of columns, so only a few clusters can
have a large share of any contrast, and only those are listed here.
"""

from dataclasses import dataclass

import numpy as np

from pasa_core.basics.arrays import TINY, Floats, Ints
from pasa_core.support.contrasts import Contrasts, DenseContrasts, orthonormal

# This many directions are multiplied by the contrasts at once, which bounds the memory.
_AT_ONCE = 32


@dataclass(frozen=True)
class Jackknife:
    """What a fit keeps of its clusters, so that any contrast can be jackknifed later.

    Every matrix and direction is in the internal columns.
    """

    # What the jackknife adds to Σ V·S·S'·V, where S is a cluster's score.
    addition: Floats
    # β's covariance if rows are independent, and if each cluster also has a shock of its own.
    independent: Floats
    alike: Floats
    # Each row z is a direction in which one cluster has the leverage λ: it gives a contrast the
    # variance λ(l'z)². The rows of a cluster are together, and `owners` has their clusters.
    directions: Floats
    leverages: Floats
    owners: Ints
    # Σ λ²/(1 − λ)·zz' over the directions that there was no room to list.
    unlisted: Floats
    # Each row is the move in β from one cluster's shock, and has that cluster's leverage.
    shocks: Floats
    shock_leverages: Floats
    # The size of the skewness of the clusters' mean residuals, or 0 if chance could explain it.
    skewness: float

    def informing(self, contrasts: Contrasts) -> tuple[Floats, Floats]:
        """About how many clusters inform each contrast, and how much the residuals still show.

        The first is the degrees of freedom if rows are independent. The second is the share of the
        contrast's variance that fitting leaves in the residuals.
        """
        variances = np.maximum(contrasts.variances(self.independent), TINY)
        # This bounds the unlisted directions' part, as if each lay along the contrast.
        concentration = contrasts.variances(self.unlisted) / variances
        absorbed = concentration / (1 + concentration)
        for of_cluster in np.split(
            np.arange(len(self.owners)), np.flatnonzero(np.diff(self.owners)) + 1
        ):
            leverages = self.leverages[of_cluster]
            parts = contrasts.times_matrix(self.directions[of_cluster].T) ** 2 / variances
            concentration += (leverages @ parts) * (leverages / (1 - leverages) @ parts)
            absorbed += leverages**2 @ parts
        return _degrees_of_freedom(concentration), 1 - absorbed

    def informing_if_alike(self, contrasts: Contrasts) -> Floats:
        """The degrees of freedom for rows that are alike, where a large cluster counts for more."""
        variances = np.maximum(contrasts.variances(self.alike), TINY)
        concentration = np.zeros(len(contrasts))
        for start in range(0, len(self.shocks), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            shares = contrasts.times_matrix(self.shocks[some].T) ** 2 / variances
            concentration += 1 / (1 - self.shock_leverages[some]) @ shares**2
        return _degrees_of_freedom(concentration)

    def weakest(self, rows: Floats) -> float:
        """The degrees of freedom of the worst contrast that the rows span, whatever their basis."""
        basis = orthonormal(rows, self.independent)
        parts = self.directions @ basis.T
        weights = self.leverages**2 / (1 - self.leverages)
        concentration = (parts.T * weights) @ parts + basis @ self.unlisted @ basis.T
        if_independent = _degrees_of_freedom(np.linalg.eigvalsh(concentration)[-1:])

        basis = orthonormal(rows, self.alike)
        parts = self.shocks @ basis.T
        weights = (parts**2).sum(axis=1) / (1 - self.shock_leverages)
        worst = np.linalg.eigh((parts.T * weights) @ parts)[1][:, -1:].T @ basis
        if_alike = self.informing_if_alike(DenseContrasts(worst))
        return float(min(if_independent[0], if_alike[0]))


def _degrees_of_freedom(concentration: Floats) -> Floats:
    """The inverse of Σ s²/(1 − λ). A variance that is estimated at all has at least one."""
    return np.asarray(np.maximum(1 / np.maximum(concentration, TINY), 1))
