"""How much each row deserves a place in the sample."""

import numpy as np

from pasa_core.basics.arrays import TINY, Floats
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.ridge import Ridge
from pasa_core.folding.sums import Sums
from pasa_core.native.sampling import Scales
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import NewtonResult
from pasa_core.numerics.objective import BatchFit

# An anchor whose η has this variance doubles a row's importance: its quadratic is then poor.
_DOUBTFUL = 0.05
# The most that the allowance for doubtful anchors may add to a batch, as a multiple of the rest.
_ALLOWANCE = 2.0
# A share in the Pearson sum counts this much beside the same share in the estimate. With the
# default sample, a row that holds a few thousandths of the sum is then sure of its place.
_RESIDUAL_SHARE = 0.15
# Keeps a priority finite, however small the draw.
_MOST = 1e100


def scales_of(
    ridge: Ridge, n: int, information: Floats, mean_weight: float, dispersion: float
) -> Scales:
    """For an anchor that n records gave the information. A row's doubt is n·h, where h = x'Vx is
    the variance of its anchor."""
    return Scales(
        least_doubt=0.5 * n / information[0, 0],
        per_doubt=ridge.unit / (_DOUBTFUL * n),
        mean_weight=mean_weight,
        # A few wild outcomes can make the dispersion, or be all that keeps the estimate finite.
        per_pearson=_RESIDUAL_SHARE / max(dispersion, TINY) * len(information),
        most=_MOST,
    )


def usual_pearson(plan: FoldPlan, sums: Sums, mean_deviance: float) -> float:
    """A usual squared Pearson residual."""
    if plan.sums_pearson:
        return sums.pearson / sums.outcomes.n
    return max(mean_deviance, 0.0 if plan.family.linear else 1.0)


def importance_of(
    plan: FoldPlan,
    anchor: NewtonResult,
    ridge: Ridge,
    pearson: Floats,
    mean_weight: float,
    dispersion: float,
) -> Floats:
    """The larger of a row's share in the estimate and its share in the standard errors."""
    fit, information = anchor.point.fits[0], anchor.point.information()
    root = inverse_root(information) if anchor.root is None else anchor.root
    if root is None:
        return np.ones(len(pearson))
    scales = scales_of(ridge, ridge.n, information, mean_weight, dispersion)
    doubt = np.maximum(fit.batch.design.variances(ridge.n * root.T @ root), scales.least_doubt)
    importance = _in_the_estimate(fit, ridge, doubt, scales)
    np.fmax(importance, pearson * scales.per_pearson, out=importance)
    if plan.needs_residuals:
        squares = fit.batch.squared_scores(fit.eta, fit.likelihood)
        np.fmax(importance, squares * doubt * (scales.per_pearson / len(root)), out=importance)
    return np.minimum(importance, scales.most, out=importance)


def allowance(batch: Batch, plain: float) -> float:
    """The most that doubt may add to a batch whose shares in the estimate sum to `plain`."""
    return _ALLOWANCE * max(plain, batch.rows.n * batch.design.width)


def _in_the_estimate(fit: BatchFit, ridge: Ridge, doubt: Floats, scales: Scales) -> Floats:
    """n·h·max(w, mean w)·(1 + h/0.05).

    n·h·w is the row's share in the estimate. The other factors allow for a doubtful anchor.
    """
    batch, (_, score, weight) = fit.batch, fit.likelihood
    importance = scales.in_the_estimate(doubt, weight, batch.within.records if batch.within else 1)

    plain = float(doubt @ weight)
    added, allowed = importance.sum() - plain, allowance(batch, plain)
    if added <= allowed:
        return importance
    # Many rows are fitted almost perfectly, as in a large level with one outcome. They must crowd
    # out neither the ordinary rows nor the few exceptions that keep the estimate finite.
    exceptions = doubt * np.minimum(score**2, ridge.unit) if batch.family.separable else 0.0
    share = doubt * weight
    capped: Floats = np.maximum(share + (importance - share) * (allowed / added), exceptions)
    return capped
