"""Fold one batch: find its anchor, and give it to the sums, the sample and the clusters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.levels import Levels
from pasa_core.data.rows import Rows
from pasa_core.folding.anchor import find_anchor, linear_anchor, renew
from pasa_core.folding.clusters import Clusters
from pasa_core.folding.importance import importance_of, usual_pearson
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.ridge import Ridge, make_ridge
from pasa_core.folding.sample import Sample
from pasa_core.folding.steady import fold_steadily
from pasa_core.folding.sums import Sums
from pasa_core.native.design import make_design
from pasa_core.native.draws import uniforms
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.newton import NewtonResult
from pasa_core.numerics.objective import Objective

# After this many rows the ridge hardly moves an anchor, so a column's first extremes will do.
_SETTLED = 10_000


class Folded(NamedTuple):
    sums: Sums
    steady: bool  # whether the next batch is likely to suit the anchor as it is


def fold(
    plan: FoldPlan,
    rows: Rows,
    *,
    sums: Sums,
    sample: Sample,
    clusters: Clusters | None,
    staying: Rows | None,
    levels: Levels,
    seed: int,
    steady: bool = False,
) -> Folded:
    """The cells that are `staying` only help to place the anchor. `steady` expects it to stay."""
    family, (layout, centre) = plan.family, (sums.coordinates.layout, sums.coordinates.centre)
    batches = [
        Batch(family, each, make_design(layout, each, centre), folded=True)
        for each in ([rows] if staying is None else [rows, staying])
    ]
    outcomes, extremes = list(map(Outcomes.of, batches)), sums.extremes
    if sums.outcomes.n < _SETTLED or not (_is_least_squares(plan) or extremes.all()):
        extremes = np.max([extremes, *(batch.design.extremes() for batch in batches)], axis=0)
    sums = replace(sums, extremes=extremes)
    ridge = make_ridge(family, layout, extremes, sum(outcomes, sums.outcomes), batches)
    given = None if _is_least_squares(plan) else _given_anchor(plan, sums, levels)
    if steady and _can_be_steady(plan, rows, staying):
        grown = fold_steadily(
            plan,
            batches[0],
            outcomes[0],
            sums=sums,
            sample=sample,
            ridge=ridge,
            given=given,
            seed=seed,
        )
        if grown is not None:
            return Folded(grown, True)
    anchor = _anchor(plan, sums, batches, ridge, given)

    fit, needed = anchor.point.fits[0], plan.sums_pearson or plan.sample_size
    pearson = fit.batch.pearson(fit.eta, fit.likelihood) if needed else np.zeros(0)
    grown = sums.take(anchor, outcomes[0], float(pearson.sum()) if plan.sums_pearson else 0.0)
    if plan.sample_size:
        weight = sum(float(each.likelihood.weight.sum()) for each in anchor.point.fits[1:])
        mean_weight = (weight + grown.quadratic.information[0, 0] + ridge.unit) / ridge.n
        dispersion = usual_pearson(plan, grown, anchor.point.deviance / ridge.n)
        importance = importance_of(plan, anchor, ridge, pearson, mean_weight, dispersion)
        sample.take(rows, fit.eta, importance, uniforms(seed, sums.outcomes.n, len(rows)))
    if clusters is not None:
        clusters.take(rows, fit)
    stayed = given is not None or np.array_equal(fit.beta, sums.next_anchor)
    return Folded(grown, not sums.outcomes.n or (stayed and not steady))


def _can_be_steady(plan: FoldPlan, rows: Rows, staying: Rows | None) -> bool:
    plain = rows.moments is None and staying is None and not plan.needs_residuals
    return plain and (plan.sample_size > 0 or plan.family.linear)


def _is_least_squares(plan: FoldPlan) -> bool:
    return plan.family.linear and not plan.needs_residuals


def _anchor(
    plan: FoldPlan, sums: Sums, batches: list[Batch], ridge: Ridge, given: Floats | None
) -> NewtonResult:
    batch, guess = batches[0], sums.next_anchor if sums.outcomes.n else None
    if _is_least_squares(plan):
        return linear_anchor(sums.quadratic, batch, ridge, guess)
    if plan.paper:
        return renew(sums.quadratic, batch, ridge, guess)
    if given is not None:
        point = Objective(ridge.quadratic() + sums.quadratic, batches).at(given)
        # One row far outside the anchor's data could otherwise swamp the sums.
        heaviest = ridge.heaviest * (batch.within.records if batch.within else 1)
        if point.valid and np.all(point.fits[0].likelihood.weight < heaviest):
            return NewtonResult(point, 0 * given, True)
    return find_anchor(plan.family, sums.quadratic, [batch], ridge, guess, beside=batches[1:])


def _given_anchor(plan: FoldPlan, sums: Sums, levels: Levels) -> Floats | None:
    if plan.anchor is None:
        return None
    if not plan.is_null:
        return plan.anchor.beta_for(sums.coordinates.layout, levels, sums.coordinates.centre)
    intercept = plan.anchor.null_intercept
    return None if intercept is None else np.array([intercept])
