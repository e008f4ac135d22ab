"""Fold one batch: find its anchor, and give it to the sums, the sample and the clusters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.levels import Levels
from pasa_core.data.rows import Rows
from pasa_core.folding.anchor import find_anchor, linear_anchor, paper_anchor
from pasa_core.folding.clusters import Clusters
from pasa_core.folding.importance import importance_of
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

# The columns' extremes only scale the ridge, which is worth a few rows. After this many rows it
# hardly moves an anchor, so they are no longer updated.
_ROWS_TO_SETTLE_EXTREMES = 10_000


class Folded(NamedTuple):
    """What a fold gives back. The sample and the clusters are changed in place."""

    sums: Sums
    expects_steady: bool  # whether the next batch is likely to suit the anchor as it is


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
    expects_steady: bool = False,
) -> Folded:
    """Replace the rows' log-likelihood by a quadratic, and add that to the sums.

    The cells that are `staying` in the table help to place the anchor, but are not folded. With
    `expects_steady`, the shortcut of steady.py is tried first.
    """
    layout = sums.coordinates.layout
    centre = sums.coordinates.centre
    batches = [
        Batch(plan.family, each, make_design(layout, each, centre), folded=True)
        for each in ([rows] if staying is None else [rows, staying])
    ]
    outcomes = [Outcomes.of(batch) for batch in batches]
    sums = replace(sums, extremes=_updated_extremes(plan, sums, batches))
    ridge = make_ridge(plan.family, layout, sums.extremes, sum(outcomes, sums.outcomes), batches)
    given = _given_anchor(plan, sums, levels)

    if expects_steady and _can_be_steady(plan, rows, staying):
        new_sums = fold_steadily(
            plan,
            batches[0],
            outcomes[0],
            sums=sums,
            sample=sample,
            ridge=ridge,
            given=given,
            seed=seed,
        )
        if new_sums is not None:
            return Folded(new_sums, expects_steady=True)

    anchor = _choose_anchor(plan, sums, batches, ridge, given)
    fit = anchor.point.fits[0]
    needs_pearson = plan.sums_pearson or plan.sample_size > 0
    pearson = fit.batch.pearson(fit.eta, fit.likelihood) if needs_pearson else np.zeros(0)
    new_sums = sums.take(anchor, outcomes[0], float(pearson.sum()) if plan.sums_pearson else 0.0)
    if plan.sample_size:
        importance = importance_of(plan, anchor, ridge, pearson, new_sums)
        sample.take(rows, fit.eta, importance, uniforms(seed, sums.outcomes.n, len(rows)))
    if clusters is not None:
        clusters.take(rows, fit)

    # A failed shortcut wastes a read, so it is tried again only after a batch that left the anchor
    # where it was. After the first batch there is nothing to go by, and it is worth one try.
    was_first_batch = sums.outcomes.n == 0
    anchor_stayed = given is not None or np.array_equal(fit.beta, sums.next_anchor)
    shortcut_failed = expects_steady
    return Folded(new_sums, was_first_batch or (anchor_stayed and not shortcut_failed))


def _updated_extremes(plan: FoldPlan, sums: Sums, batches: list[Batch]) -> Floats:
    """Each column's largest magnitude, for as long as that is worth a read of the batches."""
    has_enough_rows = sums.outcomes.n >= _ROWS_TO_SETTLE_EXTREMES
    # A column that has only been 0 has no scale yet, which matters to all but least squares.
    has_every_scale = _is_least_squares(plan) or sums.extremes.all()
    if has_enough_rows and has_every_scale:
        return sums.extremes
    extremes: Floats = np.max([sums.extremes, *(each.design.extremes() for each in batches)], 0)
    return extremes


def _can_be_steady(plan: FoldPlan, rows: Rows, staying: Rows | None) -> bool:
    """Whether the shortcut applies. It knows neither cells nor robust or clustered errors."""
    has_cells = rows.moments is not None or staying is not None
    if has_cells or plan.needs_residuals:
        return False
    return plan.sample_size > 0 or plan.family.linear


def _is_least_squares(plan: FoldPlan) -> bool:
    """Whether the quadratics give the estimate and its errors exactly, at any anchor."""
    return plan.family.linear and not plan.needs_residuals


def _choose_anchor(
    plan: FoldPlan, sums: Sums, batches: list[Batch], ridge: Ridge, given: Floats | None
) -> NewtonResult:
    """The anchor of the first batch, with all the batches evaluated there."""
    batch = batches[0]
    guess = sums.next_anchor if sums.outcomes.n else None
    if _is_least_squares(plan):
        return linear_anchor(sums.quadratic, batch, ridge, guess)
    if plan.paper:
        return paper_anchor(sums.quadratic, batch, ridge, guess)
    if given is not None:
        point = Objective(ridge.quadratic() + sums.quadratic, batches).at(given)
        # One row far outside the anchor's data could otherwise swamp the sums.
        heaviest = ridge.heaviest * (batch.within.records if batch.within else 1)
        if point.valid and np.all(point.fits[0].likelihood.weight < heaviest):
            return NewtonResult.staying_at(point)
    return find_anchor(plan.family, sums.quadratic, [batch], ridge, guess, beside=batches[1:])


def _given_anchor(plan: FoldPlan, sums: Sums, levels: Levels) -> Floats | None:
    """The anchor that the model sets, as a later pass does, in the columns of the sums."""
    if plan.anchor is None or _is_least_squares(plan):
        return None
    if not plan.is_null:
        return plan.anchor.beta_for(sums.coordinates.layout, levels, sums.coordinates.centre)
    intercept = plan.anchor.null_intercept
    return None if intercept is None else np.array([intercept])
