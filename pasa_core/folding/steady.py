"""Fold a long batch in one read, while a table's rows stay much as they were.

The anchor, and all that importance needs, come from the rows before. The batch's own sums then
show whether that was good enough. If it was not, nothing is kept and the batch is folded as usual.
"""

from pasa_core.basics.arrays import Floats
from pasa_core.folding.anchor import as_anchor
from pasa_core.folding.importance import allowance, scales_of, usual_pearson
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.ridge import Ridge
from pasa_core.folding.sample import Sample
from pasa_core.folding.sums import Sums
from pasa_core.native.sampling import Drawing, Sampling, sweep_and_sample
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import NewtonResult
from pasa_core.numerics.objective import BatchFit, Objective, Point
from pasa_core.numerics.quadratic import Quadratic

# Rows like the earlier ones have a mean doubt × weight of the model's rank. They may have this
# many times its width, and beyond that the earlier rows would misjudge their importance.
_NOVEL = 1.5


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
    """Gives the new sums, or None. `given` is an anchor that the model sets."""
    prior, beta = ridge.quadratic() + sums.quadratic, sums.next_anchor if given is None else given
    sampling = _sampling(plan, sums, prior, ridge, sample, seed) if plan.sample_size else None
    if plan.sample_size and sampling is None:
        return None
    swept, scored, drawing = sweep_and_sample(
        batch.design, plan.family, beta, batch.rows, sampling, sums.excess_curvature is not None
    )
    point = Point(Objective(prior, [batch]), beta, [BatchFit(batch, beta, swept)])
    if not point.valid or (drawing and not _is_as_usual(batch, drawing)):
        return None
    anchor: NewtonResult | None = NewtonResult(point, 0 * beta, True)
    if given is None:
        anchor = as_anchor(point, sums.quadratic, ridge)
    if anchor is None:
        return None
    pearson = drawing.pearson if drawing and plan.sums_pearson else 0.0
    grown = sums.take(anchor, outcomes, pearson, scored)
    if drawing:
        places, anchors, importance, priority, *_ = drawing
        sample.take_some(batch.rows, places, anchors, importance, priority)
    return grown


def _sampling(
    plan: FoldPlan, sums: Sums, prior: Quadratic, ridge: Ridge, sample: Sample, seed: int
) -> Sampling | None:
    n, information = sums.outcomes.n, prior.information
    if (root := inverse_root(information)) is None:
        return None
    dispersion = usual_pearson(plan, sums, prior.at(sums.next_anchor).deviance / n)
    mean_weight = (sums.quadratic.information[0, 0] + ridge.unit) / n
    scales = scales_of(ridge, n, information, mean_weight, dispersion)
    return Sampling(n * root.T @ root, scales, sample.threshold, ridge.heaviest, seed, n)


def _is_as_usual(batch: Batch, drawing: Drawing) -> bool:
    familiar = drawing.plain <= _NOVEL * len(batch.rows) * batch.design.width
    uncapped = drawing.allowed - drawing.plain <= allowance(batch, drawing.plain)
    return familiar and uncapped and not drawing.too_heavy
