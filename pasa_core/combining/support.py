"""Gather what a fit's residuals can and cannot support, where its errors rest on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats, Ints, Mask
from pasa_core.combining.clustered import ClusterScores
from pasa_core.combining.correction import Solution
from pasa_core.combining.leverage import find_jackknife
from pasa_core.combining.pool import Pool, RowsAtHand
from pasa_core.combining.skew import find_skewness
from pasa_core.data.design import Design
from pasa_core.numerics.objective import BatchFit
from pasa_core.support.verdicts import Support, Unseen

# A row with more leverage than this is fitted exactly. The margin allows for V's sampling error.
_FITTED_EXACTLY = 1 - 1e-4
# While no row has more leverage than this, no contrast can lose enough of its variance to matter.
_NOTABLE = 0.05


def find_support(
    pool: Pool, solution: Solution, free: Ints, clusters: ClusterScores | None
) -> Support:
    """Gather what tests need to know about leverage and skewness.

    It is empty unless the errors are robust or clustered. `free` are the columns that were
    estimated.
    """
    if not (pool.plan.needs_residuals and np.isfinite(solution.inverse).all()):
        return Support()
    skewness = find_skewness(pool, solution)
    if clusters is None:
        unseen, absorbed = _leverage_of_rows(solution)
        return Support(unseen, skewness=skewness, absorbed=absorbed)
    jackknife, unseen = find_jackknife(clusters, free) or (None, None)
    return Support(unseen, jackknife, skewness)


def _leverage_of_rows(solution: Solution) -> tuple[Unseen | None, Unseen | None]:
    """What robust errors miss: through rows that are fitted exactly, and through any leverage.

    The second takes a row's variance to be the same whatever its prior weight, as for a survey's
    weights or for overdispersed trials. A heavy row then counts for more, as a large cluster does.
    """
    inverse = solution.inverse
    rows = [_Leverage.of(part, fit, inverse) for part, fit in solution.pairs]
    if not any(each.leverage.max() > _NOTABLE for each in rows):
        return None, None

    def covariance(weights: Callable[[_Leverage], Floats]) -> Floats:
        return np.asarray(inverse @ sum(each.design.gram(weights(each)) for each in rows) @ inverse)

    alone = covariance(lambda each: each.information * each.is_fitted_exactly)
    absorbed = covariance(lambda each: each.information * each.prior_weight * each.leverage)
    whole = covariance(lambda each: each.information * each.prior_weight)
    unseen = Unseen(alone, inverse) if alone.any() else None
    return unseen, Unseen(absorbed, whole)


class _Leverage(NamedTuple):
    """The leverage of a batch's rows. Each array has an entry for each row or cell."""

    design: Design
    information: Floats  # its Fisher weight, times the rows that it stands for
    prior_weight: Floats  # that of a typical record in it, which is Σw²/Σw
    leverage: Floats  # of such a record
    is_fitted_exactly: Mask

    @staticmethod
    def of(part: RowsAtHand, fit: BatchFit, inverse: Floats) -> "_Leverage":
        batch = part.batch
        information = fit.likelihood.weight
        ones = np.ones(len(information))
        within = batch.within
        total = ones if batch.rows.weight is None else batch.rows.weight
        typical = within.squares.weight / total if within and within.squares else total
        whole = information / batch.counted(ones) * batch.design.variances(inverse)
        leverage = np.minimum(whole * typical / total, 1)
        is_exact = (batch.rows.records == 1) & (whole > _FITTED_EXACTLY)
        return _Leverage(batch.design, information, typical, leverage, is_exact)
