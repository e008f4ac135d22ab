"""How much each row deserves a place in the sample."""

import numpy as np

from pasa_core.arrays import TINY, Floats
from pasa_core.folding.plan import Plan
from pasa_core.folding.ridge import Ridge
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import Climb

# An anchor whose η has this variance doubles a row's importance: its quadratic is then poor.
_DOUBTFUL = 0.05
# The most that the allowance for doubtful anchors may add to a batch, as a multiple of the rest.
_ALLOWANCE = 2.0
# A share in the Pearson sum counts this much beside the same share in the estimate. With the
# default sample, a row that holds a few thousandths of the sum is then sure of its place.
_RESIDUAL_SHARE = 0.15
# Keeps a priority finite, however small the draw.
_MOST = 1e100


def importance_of(
    plan: Plan, anchor: Climb, ridge: Ridge, pearson: Floats, mean_weight: float, dispersion: float
) -> Floats:
    """The larger of a row's share in the estimate and its share in the standard errors."""
    fit, information = anchor.point.fits[0], anchor.point.information()
    root = inverse_root(information) if anchor.root is None else anchor.root
    if root is None:
        return np.ones(len(pearson))
    doubt = fit.batch.design.variances(ridge.n * root.T @ root)
    np.maximum(doubt, 0.5 * ridge.n / information[0, 0], out=doubt)
    importance = _in_the_estimate(anchor, ridge, doubt, mean_weight)
    # A few wild outcomes can make the dispersion, or be all that keeps the estimate finite.
    factor = _RESIDUAL_SHARE / max(dispersion, TINY)
    np.fmax(importance, pearson * (factor * len(root)), out=importance)
    if plan.needs_residuals:
        squares = fit.batch.squared_scores(fit.eta, fit.likelihood)
        np.fmax(importance, squares * doubt * factor, out=importance)
    return np.minimum(importance, _MOST, out=importance)


def _in_the_estimate(anchor: Climb, ridge: Ridge, doubt: Floats, mean_weight: float) -> Floats:
    """n·h·max(w, mean w)·(1 + h/0.05), where h = x'Vx is the variance of the row's anchor.

    n·h·w is the row's share in the estimate. The other factors allow for a doubtful anchor.
    `doubt` is n·h.
    """
    fit = anchor.point.fits[0]
    batch, (_, score, weight) = fit.batch, fit.likelihood
    importance = doubt * (ridge.unit / (_DOUBTFUL * ridge.n))
    importance += 1
    importance *= doubt
    importance *= np.maximum(weight, mean_weight * (batch.within.records if batch.within else 1))

    plain = float(doubt @ weight)
    added = importance.sum() - plain
    allowed = _ALLOWANCE * max(plain, batch.rows.n * batch.design.width)
    if added <= allowed:
        return importance
    # Many rows are fitted almost perfectly, as in a large level with one outcome. They must crowd
    # out neither the ordinary rows nor the few exceptions that keep the estimate finite.
    exceptions = doubt * np.minimum(score**2, ridge.unit) if batch.family.separable else 0.0
    share = doubt * weight
    capped: Floats = np.maximum(share + (importance - share) * (allowed / added), exceptions)
    return capped
