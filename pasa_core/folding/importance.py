"""Work out each row's importance, which sets its chance of being sampled.

The rule itself is `ImportanceRule`, in native/sampling.py, beside its compiled twin. This module
sets the rule's constants for a batch, and limits how much a poorly known anchor can add.

The sample's correction is weighted by each row's chance, so the thresholds here affect only its
variance. They are judgements.
"""

import numpy as np

from pasa_core.basics.arrays import TINY, Floats
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.ridge import Ridge
from pasa_core.folding.sums import Sums
from pasa_core.native.sampling import ImportanceRule
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import NewtonResult
from pasa_core.numerics.objective import BatchFit

# An anchor whose η has this variance doubles a row's importance: its quadratic is then poor.
_DOUBLING_VARIANCE = 0.05
# The most that a poorly known anchor may add to a batch's importance, as a multiple of the rest.
_MOST_INFLATION = 2.0
# A share in the Pearson sum counts this much beside the same share in the estimate. With the
# default sample, a row that holds a few thousandths of the sum is then sure of its place.
_PEARSON_WEIGHT = 0.15
# This keeps a priority finite, however small the draw.
_MOST_IMPORTANCE = 1e100


def importance_rule(
    ridge: Ridge, n: int, information: Floats, mean_weight: float, dispersion: float
) -> ImportanceRule:
    """The rule for an anchor about which `n` records gave the `information`."""
    return ImportanceRule(
        # No row's η is known better than the mean's. Half of that bound only guards against 0.
        least_variance=0.5 * n / information[0, 0],
        inflation=ridge.unit / (_DOUBLING_VARIANCE * n),
        mean_weight=mean_weight,
        # A few wild outcomes can make the dispersion, or be all that keeps the estimate finite.
        per_pearson=_PEARSON_WEIGHT / max(dispersion, TINY) * len(information),
        most=_MOST_IMPORTANCE,
    )


def usual_pearson(plan: FoldPlan, sums: Sums, mean_deviance: float) -> float:
    """The usual size of a squared Pearson residual, against which a row's own is judged."""
    if plan.sums_pearson:
        return sums.pearson / sums.outcomes.n
    return max(mean_deviance, 0.0 if plan.family.linear else 1.0)


def importance_of(
    plan: FoldPlan, anchor: NewtonResult, ridge: Ridge, pearson: Floats, sums: Sums
) -> Floats:
    """The importance of each row of the anchor's first batch, which `sums` already include."""
    fit, *staying = anchor.point.fits
    information = anchor.point.information()
    root = inverse_root(information) if anchor.root is None else anchor.root
    if root is None:
        return np.ones(len(pearson))

    staying_weight = sum(float(each.likelihood.weight.sum()) for each in staying)
    mean_weight = (staying_weight + sums.quadratic.information[0, 0] + ridge.unit) / ridge.n
    dispersion = usual_pearson(plan, sums, anchor.point.deviance / ridge.n)
    rule = importance_rule(ridge, ridge.n, information, mean_weight, dispersion)

    batch = fit.batch
    variance = rule.variances(batch.design, ridge.n * root.T @ root)
    records = batch.within.records if batch.within else 1
    in_estimate = rule.share_in_estimate(variance, fit.likelihood.weight, records)
    in_estimate = _with_inflation_capped(in_estimate, fit, ridge, variance)
    in_meat = None
    if plan.needs_residuals:
        squared_scores = batch.squared_scores(fit.eta, fit.likelihood)
        in_meat = squared_scores * variance * (rule.per_pearson / len(root))
    return rule.importance(in_estimate, pearson, in_meat)


def most_inflation(batch: Batch, leverage_sum: float) -> float:
    """The most by which a batch's shares in the estimate may exceed its Σ variance × weight."""
    return _MOST_INFLATION * max(leverage_sum, batch.rows.n * batch.design.width)


def _with_inflation_capped(shares: Floats, fit: BatchFit, ridge: Ridge, variance: Floats) -> Floats:
    """The rows' shares in the estimate, scaled back if the rule has inflated them too much.

    That happens when many rows are fitted almost perfectly, as in a large level with one outcome.
    They must crowd out neither the ordinary rows nor the exceptions that keep the estimate finite.
    """
    _, score, weight = fit.likelihood
    leverage_sum = float(variance @ weight)
    added = shares.sum() - leverage_sum
    allowed = most_inflation(fit.batch, leverage_sum)
    if added <= allowed:
        return shares
    exceptions = variance * np.minimum(score**2, ridge.unit) if fit.batch.family.separable else 0.0
    leverage = variance * weight
    capped: Floats = np.maximum(leverage + (shares - leverage) * (allowed / added), exceptions)
    return capped
