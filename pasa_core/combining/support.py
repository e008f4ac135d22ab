"""Gather what a fit's residuals can and cannot support, where its errors rest on them."""

import numpy as np

from pasa_core.arrays import Ints
from pasa_core.combining.clustered import ClusterScores
from pasa_core.combining.correction import Solution
from pasa_core.combining.leverage import find_jackknife
from pasa_core.combining.pool import Pool
from pasa_core.combining.skew import find_skewness
from pasa_core.support.verdicts import Support, Unseen

# A row with more leverage than this is fitted exactly. The margin allows for V's sampling error.
_FITTED_EXACTLY = 1 - 1e-4


def find_support(
    pool: Pool, solution: Solution, free: Ints, clusters: ClusterScores | None
) -> Support:
    """`free` are the columns that were estimated."""
    if not (pool.plan.needs_residuals and np.isfinite(solution.inverse).all()):
        return Support()
    skewness = find_skewness(pool, solution)
    if clusters is None:
        return Support(unseen=_rows_fitted_exactly(solution), skewness=skewness)
    jackknife, unseen = find_jackknife(clusters, free) or (None, None)
    return Support(unseen, jackknife, skewness)


def _rows_fitted_exactly(solution: Solution) -> Unseen | None:
    inverse = solution.inverse
    information = np.zeros_like(inverse)
    for kept, fit in solution.pairs:
        batch = kept.batch
        weight = fit.likelihood.weight / batch.counted(np.ones(len(fit.eta)))
        alone = weight * batch.design.variances(inverse) > _FITTED_EXACTLY
        alone &= batch.within.records == 1 if batch.within else True
        if alone.any():
            information += batch.design.gram(weight * alone)
    return Unseen(inverse @ information @ inverse, inverse) if information.any() else None
