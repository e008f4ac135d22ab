"""A shortcut that folds a long batch in one read, while a table's rows stay much as they were.

The anchor, and all that importance needs, come from the rows before. The batch's own sums then
show whether that was good enough. If it was not, nothing is kept and the batch is folded as usual.
"""

from pasa_core.basics.arrays import Floats
from pasa_core.folding.anchor import as_anchor
from pasa_core.folding.importance import importance_rule, most_inflation, usual_pearson
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.ridge import Ridge
from pasa_core.folding.sample import Sample
from pasa_core.folding.sums import Sums
from pasa_core.native.sampling import Candidates, Sampling, sweep_and_sample
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import NewtonResult
from pasa_core.numerics.objective import BatchFit, Objective, Point
from pasa_core.numerics.quadratic import Quadratic

# Leverages sum to the model's rank, so rows like the earlier ones have a mean variance × weight of
# that rank. Beyond this many times the width, the earlier rows would misjudge their importance.
_MOST_LEVERAGE = 1.5


def fold_steadily(
    plan: FoldPlan,
    batch: Batch,
    outcomes: Outcomes,
    *,
    sums: Sums,
    sample: Sample,
    ridge: Ridge,
    given: Floats | None,
    seed: int,
) -> Sums | None:
    """Fold a batch at the last anchor, or at the one that is `given` by the model.

    Returns the new sums. If that anchor will not do, it returns None and has changed nothing.
    """
    prior = ridge.quadratic() + sums.quadratic
    beta = sums.next_anchor if given is None else given
    sampling = None
    if plan.sample_size:
        sampling = _sampling(plan, sums, prior, ridge, sample, seed)
        if sampling is None:
            return None

    needs_score_products = sums.excess_curvature is not None
    sweep, score_products, candidates = sweep_and_sample(
        batch.design, plan.family, beta, batch.rows, sampling, needs_score_products
    )
    point = Point(Objective(prior, [batch]), beta, [BatchFit(batch, beta, sweep)])
    if not point.valid:
        return None
    if candidates is not None and not _is_like_earlier_rows(batch, candidates):
        return None
    if given is None:
        anchor = as_anchor(point, sums.quadratic, ridge)
    else:
        anchor = NewtonResult.staying_at(point)
    if anchor is None:
        return None

    pearson = candidates.pearson if candidates is not None and plan.sums_pearson else 0.0
    new_sums = sums.take(anchor, outcomes, pearson, score_products)
    if candidates is not None:
        sample.take_candidates(
            batch.rows,
            candidates.places,
            candidates.anchors,
            candidates.importance,
            candidates.priority,
        )
    return new_sums


def _sampling(
    plan: FoldPlan, sums: Sums, prior: Quadratic, ridge: Ridge, sample: Sample, seed: int
) -> Sampling | None:
    """How to sample the batch, going by the earlier rows. None if their information is singular."""
    root = inverse_root(prior.information)
    if root is None:
        return None
    n = sums.outcomes.n
    dispersion = usual_pearson(plan, sums, prior.at(sums.next_anchor).deviance / n)
    mean_weight = (sums.quadratic.information[0, 0] + ridge.unit) / n
    return Sampling(
        covariance=n * root.T @ root,
        rule=importance_rule(ridge, n, prior.information, mean_weight, dispersion),
        threshold=sample.threshold,
        heaviest=ridge.heaviest,
        seed=seed,
        start=n,
    )


def _is_like_earlier_rows(batch: Batch, candidates: Candidates) -> bool:
    """Whether the importance that the earlier rows gave this batch can be trusted."""
    leverage_sum = candidates.leverage_sum
    has_usual_leverage = leverage_sum <= _MOST_LEVERAGE * len(batch.rows) * batch.design.width
    needs_no_cap = candidates.share_sum - leverage_sum <= most_inflation(batch, leverage_sum)
    return has_usual_leverage and needs_no_cap and not candidates.too_heavy
