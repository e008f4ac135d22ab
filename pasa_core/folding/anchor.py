"""Choose a batch's anchor: the β round which its log-likelihood is replaced by a quadratic.

Any anchor is valid, since the sample corrects what the quadratic misses. A better one only leaves
less to correct, so the search stops early. Throughout, `prior` is the sum of the quadratics of the
earlier batches. The thresholds are judgements, which trade the number of Newton steps against
`approx_error`.
"""

from collections.abc import Sequence

from pasa_core.basics.arrays import Floats
from pasa_core.folding.ridge import Ridge
from pasa_core.glm.families import Family
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import NewtonResult, StoppingRule, maximise
from pasa_core.numerics.objective import Mapper, Objective, Point
from pasa_core.numerics.quadratic import Quadratic

# An anchor will do when the next step would move η by less than this, in mean square.
_SMALL_MOVE = 2e-3
# A longer step, up to this, is not worth taking either if chance alone would explain it.
_LARGEST_CHANCE_MOVE = 0.05
# For least squares it will do when its residuals' squares are within this share of the least.
_LINEAR_TOLERANCE = 0.01
# One Newton step solves least squares, and the others only remove rounding.
_MOST_LINEAR_STEPS = 3
_MOST_STEPS = 100
# Moving a linear anchor adds rounding, so it moves only if the deviance falls to this share of
# itself. Four digits of the deviance would otherwise cancel away.
_WORTH_A_MOVE = 1e-4
# Such a fall is looked for only if a batch has multiplied the deviance by more than this.
_WORTH_A_SEARCH = 100
# The published anchor is the exact solution: the last step is this share of a row's deviance.
_SOLVED = 1e-10
# This much of the ridge only settles the directions in which redundant level columns cancel.
_FAINT_RIDGE = 1e-7
# Under separation, a row's weight falls below the first of these and η's variance passes the other.
_VANISHED_WEIGHT = 1e-4
_UNBOUNDED_VARIANCE = 1e3


def find_anchor(
    family: Family,
    prior: Quadratic,
    batches: Sequence[Batch],
    ridge: Ridge,
    guess: Floats | None,
    *,
    beside: Sequence[Batch] = (),
    mapper: Mapper = map,
) -> NewtonResult:
    """Roughly maximise the prior quadratic plus the batches' likelihood, less the ridge.

    The rows `beside` them help to place the anchor, but will not be folded there.
    """
    objective = Objective(ridge.quadratic() + prior, [*batches, *beside], mapper)
    return _from_best_start(objective, ridge, guess, _close_enough(family, ridge, len(batches)))


def as_anchor(point: Point, prior: Quadratic, ridge: Ridge) -> NewtonResult | None:
    """The point as the anchor of its one batch, or None if a search would move away from it."""
    family = point.fits[0].batch.family
    if family.linear:
        stays = point.deviance <= _WORTH_A_SEARCH * prior.deviance
        return NewtonResult.staying_at(point) if stays else None
    result = maximise(point, _close_enough(family, ridge, 1), limit=0)
    return result if result.converged else None


def linear_anchor(
    prior: Quadratic, batch: Batch, ridge: Ridge, previous: Floats | None
) -> NewtonResult:
    """The anchor of a least-squares batch, which is nearly always the previous one.

    Here the quadratic is exact at any anchor, and each move adds rounding. So the anchor moves only
    to a fit so close that its sum of squares would otherwise cancel away.
    """

    def stop(point: Point, step: Floats, promised: float) -> bool:
        has_few_rows = ridge.n <= 2 * len(step)  # They could fit closely by chance.
        return has_few_rows or promised <= (1 - _WORTH_A_MOVE) * point.deviance

    objective = Objective(ridge.quadratic() + prior, [batch])
    earlier_rows = ridge.n - len(batch.rows)
    if previous is not None and earlier_rows > 2 * len(previous):
        unmoved = as_anchor(objective.at(previous), prior, ridge)
        if unmoved is not None:
            return unmoved
    result = _from_best_start(objective, ridge, previous, stop)
    return result._replace(step=0 * result.step)


def paper_anchor(
    prior: Quadratic, batch: Batch, ridge: Ridge, guess: Floats | None
) -> NewtonResult:
    """The anchor of `estimator = "paper"`, which solves the published renewal equation.

    The full ridge is used only if that equation has no finite solution.
    """
    family = batch.family
    if family.linear:
        return find_anchor(family, prior, [batch], ridge, guess)

    def stop(point: Point, step: Floats, promised: float) -> bool:
        return promised <= _SOLVED * (abs(point.deviance) / len(batch.rows) + point.rounding)

    objective = Objective(ridge.quadratic(_FAINT_RIDGE) + prior, [batch])
    solved = _from_best_start(objective, ridge, guess, stop)
    if solved.converged and not _is_separated(solved.point):
        return solved
    return _from_best_start(Objective(ridge.quadratic() + prior, [batch]), ridge, guess, stop)


def _close_enough(family: Family, ridge: Ridge, batches_folded: int) -> StoppingRule:
    """The usual rule for ending the search. Only the batches to be folded, which come first in
    the objective, need to be near the anchor."""
    n = ridge.n

    def stop(point: Point, step: Floats, promised: float) -> bool:
        if family.linear:
            return promised <= _LINEAR_TOLERANCE * point.deviance + point.rounding
        fits = point.fits[:batches_folded]
        informations = [fit.quadratic().information for fit in fits]
        # Sizes are in units of deviance. This is the size of a step that moves every η by 1.
        unit_move = ridge.scale**2 * sum(float(each[0, 0]) for each in informations)

        new = sum(fit.batch.rows.n for fit in fits)
        dispersion = abs(point.deviance) / n if family.estimates_dispersion else 1.0
        # By chance alone, the step's mean size is new²/(n·(n − new)) a column. Allow twice that.
        chance_per_column = 2 * new**2 / (n * (n - new)) if n > new else 0.5
        chance_move = len(step) * dispersion * chance_per_column

        allowed = min(max(_SMALL_MOVE * unit_move, chance_move), _LARGEST_CHANCE_MOVE * unit_move)
        if promised <= allowed:  # This is the step's size over all rows, which bounds the next.
            return True
        return sum(float(step @ each @ step) for each in informations) <= allowed

    return stop


def _from_best_start(
    objective: Objective, ridge: Ridge, guess: Floats | None, stop: StoppingRule
) -> NewtonResult:
    """Keep the guess if it will do. Otherwise search from it or from the constant model,
    whichever fits better."""
    point = objective.at(ridge.start if guess is None else guess)
    if guess is not None:
        if point.valid:
            at_guess = maximise(point, stop, limit=0)
            if at_guess.converged:
                return at_guess
        point = min(point, objective.at(ridge.start), key=lambda each: each.deviance)
    is_linear = all(batch.family.linear for batch in objective.batches)
    return maximise(point, stop, limit=_MOST_LINEAR_STEPS if is_linear else _MOST_STEPS)


def _is_separated(point: Point) -> bool:
    """Whether some row's η is left undetermined, as it is on the way to infinity."""
    fit = point.fits[0]
    if not fit.batch.family.separable:
        return False
    prior_weight = 1.0 if fit.batch.weight is None else fit.batch.weight
    if (fit.likelihood.weight / prior_weight).min() > _VANISHED_WEIGHT:
        return False
    root = inverse_root(point.information())
    if root is None:
        return True
    return bool(fit.batch.design.variances(root.T @ root).max() > _UNBOUNDED_VARIANCE)
