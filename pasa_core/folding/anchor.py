"""Choose the β round which a batch's log-likelihood is replaced by a quadratic."""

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
_CLOSE = 2e-3
# A longer step, up to this, is not worth taking either if chance alone would explain it.
_NOISE = 0.05
# For least squares it will do when its residuals' squares are within this share of the least.
_LINEAR_CLOSE = 0.01
# Moving a plain linear anchor adds rounding, so it moves only to save four digits of the deviance.
_WORTH_A_MOVE = 1e-4
# That cannot be so unless a batch has multiplied the deviance by more than this.
_WORTH_A_LOOK = 100
# The published anchor is the exact solution: the last step is this share of a row's deviance.
_SOLVED = 1e-10
# This much of the ridge only settles the directions in which redundant level columns cancel.
_TRACE = 1e-7
# On the way to infinity a row's weight falls below the first, and η's variance passes the other.
_SPENT_WEIGHT, _LOST_VARIANCE = 1e-4, 1e3


def _close_enough(family: Family, ridge: Ridge, judged: int) -> StoppingRule:
    """Only the first `judged` batches need to be near the anchor."""
    n = ridge.n

    def stop(point: Point, step: Floats, promised: float) -> bool:
        if family.linear:
            return promised <= _LINEAR_CLOSE * point.deviance + point.rounding
        fits = point.fits[:judged]
        own = [fit.quadratic().information for fit in fits]
        unit = ridge.scale**2 * sum(float(information[0, 0]) for information in own)
        new = sum(fit.batch.rows.n for fit in fits)
        dispersion = abs(point.deviance) / n if family.estimates_dispersion else 1.0
        chance = len(step) * dispersion * (2 * new**2 / (n * (n - new)) if n > new else 0.5)
        allowed = min(max(_CLOSE * unit, chance), _NOISE * unit)
        return promised <= allowed or sum(float(step @ each @ step) for each in own) <= allowed

    return stop


def _from_best_start(
    objective: Objective, ridge: Ridge, guess: Floats | None, stop: StoppingRule
) -> NewtonResult:
    linear = all(batch.family.linear for batch in objective.batches)
    point = objective.at(ridge.start if guess is None else guess)
    if guess is not None:
        if point.valid and (first := maximise(point, stop, limit=0)).converged:
            return first
        point = min(point, objective.at(ridge.start), key=lambda each: each.deviance)
    return maximise(point, stop, limit=3 if linear else 100)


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
    """The point, if the searches here would take it as it is for its one batch."""
    family = point.fits[0].batch.family
    if family.linear:
        stays = point.deviance <= _WORTH_A_LOOK * prior.deviance
        return NewtonResult(point, 0 * point.beta, True) if stays else None
    found = maximise(point, _close_enough(family, ridge, 1), limit=0)
    return found if found.converged else None


def linear_anchor(
    prior: Quadratic, batch: Batch, ridge: Ridge, previous: Floats | None
) -> NewtonResult:
    """For least squares any anchor is exact, and each move adds rounding.

    So it moves only to a fit so close that its sum of squares would otherwise cancel away.
    """

    def stop(point: Point, step: Floats, promised: float) -> bool:
        return ridge.n <= 2 * len(step) or promised <= (1 - _WORTH_A_MOVE) * point.deviance

    objective = Objective(ridge.quadratic() + prior, [batch])
    if (
        previous is not None
        and ridge.n - len(batch.rows) > 2 * len(previous)
        and (staying := as_anchor(objective.at(previous), prior, ridge))
    ):
        return staying
    found = _from_best_start(objective, ridge, previous, stop)
    return found._replace(step=0 * found.step)


def renew(prior: Quadratic, batch: Batch, ridge: Ridge, guess: Floats | None) -> NewtonResult:
    """Solve the published renewal equation, with the ridge only if it has no finite solution."""
    family = batch.family
    if family.linear:
        return find_anchor(family, prior, [batch], ridge, guess)

    def stop(point: Point, step: Floats, promised: float) -> bool:
        return promised <= _SOLVED * (abs(point.deviance) / len(batch.rows) + point.rounding)

    objective = Objective(ridge.quadratic(_TRACE) + prior, [batch])
    solved = _from_best_start(objective, ridge, guess, stop)
    if solved.converged and not (family.separable and _runs_away(solved.point)):
        return solved
    return _from_best_start(Objective(ridge.quadratic() + prior, [batch]), ridge, guess, stop)


def _runs_away(point: Point) -> bool:
    """Whether some row's η is left undetermined, as it is on the way to infinity."""
    fit = point.fits[0]
    prior = 1.0 if fit.batch.weight is None else fit.batch.weight
    if (fit.likelihood.weight / prior).min() > _SPENT_WEIGHT:
        return False
    root = inverse_root(point.information())
    return root is None or bool(fit.batch.design.variances(root.T @ root).max() > _LOST_VARIANCE)
