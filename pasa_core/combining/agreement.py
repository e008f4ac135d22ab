"""A score test that groups of blocks, such as partitions or panes, have the same coefficients."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pasa_core.basics.arrays import Ints
from pasa_core.combining.clustered import ClusterScores
from pasa_core.combining.correction import Solution
from pasa_core.combining.pool import Pool, total
from pasa_core.numerics.factorise import dependencies, inverse_root, squared_distance
from pasa_core.numerics.quadratic import Quadratic

# Clustered, the test needs this many clusters for each degree of freedom to have any power.
_CLUSTERS_PER_DF = 2
# Smaller eigenvalues than this share of the largest are rounding.
_ROUNDING = 1e-9


class ChiSquared(NamedTuple):
    statistic: float
    df: int
    p_value: float


class ScoreComparison:
    """Each share's quadratic at the common estimate, and the clusters' scores if there are any."""

    def __init__(
        self,
        pool: Pool,
        solution: Solution,
        free: Ints,
        dispersion: float,
        clusters: ClusterScores | None,
    ) -> None:
        self.free, self.dispersion, self.clusters = free, dispersion, clusters
        self.inverse, self._beta = solution.inverse, solution.point.beta
        fits = iter(solution.point.fits)
        self._own = [
            sum((next(fits).quadratic() for _ in share.at_hand), unsampled.at(self._beta))
            for share, unsampled in zip(pool.summaries, solution.unsampled, strict=True)
        ]

    def quadratics(self, groups: Ints) -> list[Quadratic]:
        members = (np.flatnonzero(groups == group) for group in range(groups.max() + 1))
        return [total((self._own[k] for k in each), self._beta) for each in members]

    def agreement(self, labels: Sequence[int]) -> ChiSquared | None:
        """Σ_k g_k'J_k⁺g_k/φ is χ², with Σ_k rank(J_k) − p degrees of freedom."""
        groups = np.unique(labels, return_inverse=True)[1]
        free, each = self.free, self.quadratics(groups)
        found = [squared_distance(q.gradient[free], q.information[free][:, free]) for q in each]
        statistic = sum(distance for distance, _ in found) / self.dispersion
        df = sum(rank for _, rank in found) - len(free)
        if df > 0 and self.clusters is not None:
            statistic, df = self._clustered(self.clusters, groups, each, df)
        if df <= 0:
            return None
        return ChiSquared(float(statistic), df, float(special.chdtrc(df, statistic)))

    def _clustered(
        self, clusters: ClusterScores, groups: Ints, each: list[Quadratic], df: int
    ) -> tuple[float, int]:
        """The groups' scores against their variance, in which cluster g has S_gk − J_k·V·S_g."""
        if _CLUSTERS_PER_DF * df > len(clusters):
            return 0.0, 0
        parts = []
        for scores, own in zip(clusters.by(groups), each, strict=True):
            dependent, _ = dependencies(own.information, self.free)
            if (root := inverse_root(own.information, self.free[~dependent])) is None:
                return 0.0, 0
            parts.append((scores - clusters.scores @ self.inverse @ own.information) @ root.T)
        directions, sizes, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
        df = min(df, int((sizes**2 > _ROUNDING * sizes[0] ** 2).sum()))
        return float((directions[:, :df].sum(axis=0) ** 2).sum()), df
