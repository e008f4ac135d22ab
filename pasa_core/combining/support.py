"""How many residuals speak for each coefficient, where its standard error rests on them.

Each function gives degrees of freedom for the t of each row of `report` @ β: infinite where the
usual ones serve, and NaN where no test can be trusted.
"""

import numpy as np
from scipy import special

from pasa_core.arrays import TINY, Floats
from pasa_core.combining.clustered import ClusterScores
from pasa_core.combining.correction import Solution
from pasa_core.combining.spread import along

# A row with more leverage than this is fitted exactly, whatever its outcome.
_WHOLE_LEVERAGE = 1 - 1e-4
# Robust errors leave out such rows' share of a variance. Up to this share, a test is barely moved.
_UNSPOKEN = 0.05
# With fewer effective degrees of freedom, a test's size depends on the shape of the residuals.
_LEAST_DF = 2.5
# Within this factor of the critical value that is due, t with G − 1 rejects at most 5.7% at 5%.
_NEAR_ENOUGH = 1.03
_UPPER = 0.975


def robust_support(solution: Solution, report: Floats) -> Floats:
    influence, unspoken = solution.inverse @ report.T, np.zeros_like(solution.inverse)
    for kept, fit in solution.pairs:
        batch = kept.batch
        weight = fit.likelihood.weight / batch.counted(np.ones(len(fit.eta)))
        alone = weight * batch.design.variances(solution.inverse) > _WHOLE_LEVERAGE
        alone &= batch.within.records == 1 if batch.within else True
        if alone.any():
            unspoken += batch.design.gram(weight * alone)
    variances = along(report.T, solution.inverse)
    return np.where(along(influence, unspoken) > _UNSPOKEN * variances, np.nan, np.inf)


def cluster_support(
    clusters: ClusterScores, count: int, solution: Solution, dispersion: float, report: Floats
) -> Floats:
    """Satterthwaite's approximation, as in Bell and McCaffrey's, under a shared effect for each
    cluster. It allows for the share of the variance that fitting takes out of the residuals."""
    if count < 2:
        return np.full(len(report), np.nan)
    shares, left = _shares(clusters, solution, report, dispersion)
    kept = left.sum(axis=1) / shares.sum(axis=1)
    df = np.minimum(kept * shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1), count - 1)
    due = special.stdtrit(df, _UPPER) / np.sqrt(np.minimum(kept * count / (count - 1), 1))
    usual = due <= _NEAR_ENOUGH * special.stdtrit(count - 1, _UPPER)
    # One number says both: the degrees of freedom at which t has the critical value that is due.
    found = np.where(df >= _LEAST_DF, special.stdtridf(_UPPER, due), np.nan)
    return np.where(usual & (df >= _LEAST_DF), np.inf, found)


def _shares(
    clusters: ClusterScores, solution: Solution, report: Floats, dispersion: float
) -> tuple[Floats, Floats]:
    """[coefficient, cluster]: each cluster's part in the variance, and what its residuals show."""
    design, influence = clusters.design, solution.inverse @ report.T
    totals = np.zeros((len(clusters), design.width))
    design.add_cross_by(clusters.weight, clusters.of, totals)
    sizes = np.maximum(totals[:, 0], TINY)
    excess = (clusters.scores[:, 0] ** 2).sum() / dispersion - sizes.sum()
    shared = max(0.0, float(np.nan_to_num(excess / (sizes**2).sum())))

    between = (totals @ influence).T ** 2 / sizes
    within = np.maximum(clusters.squares(clusters.weight, influence) - between, 0)
    between *= 1 + shared * sizes
    leverage = np.minimum(along(totals.T, solution.inverse) / sizes, 1)
    own = within / np.maximum(within.sum(axis=1, keepdims=True), TINY)
    return between + within, between * (1 - leverage) + within * (1 - own)
