"""Choose the β round which a batch's log-likelihood is replaced by a quadratic."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.data.layout import Layout
from pasa_core.families import Family
from pasa_core.folding.outcomes import Outcomes
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import Climb, Stop, climb
from pasa_core.numerics.objective import Batch, Mapper, Objective, Point
from pasa_core.numerics.quadratic import Quadratic

# An anchor will do when the next step would move η by less than this, in mean square.
_CLOSE = 2e-3
# A longer step, up to this, is not worth taking either if chance alone would explain it.
_NOISE = 0.05


@dataclass(frozen=True)
class Ridge:
    """A pull towards the constant model. It picks anchors and never enters an estimate.

    `start` is a β that every row can take. `scale` is what counts as a change of 1 in η, `unit` is
    about the information in one row, and `heaviest` is more than any row could rightly have.
    `n` counts all rows so far.
    """

    strength: Floats
    origin: Floats
    start: Floats
    scale: float
    unit: float
    heaviest: float
    n: int

    def quadratic(self, share: float = 1.0) -> Quadratic:
        """`share` weakens it, except where it holds a constant that the model lacks at 0."""
        strength = share * self.strength
        if self.origin is not self.start:
            strength[0] = self.strength[0]
        return Quadratic(self.origin, 0.0, 0 * self.origin, np.diag(strength))


def make_ridge(
    family: Family, layout: Layout, reach: Floats, outcomes: Outcomes, batches: Sequence[Batch]
) -> Ridge:
    mean = family.safe_mean(outcomes.mean, outcomes.n)
    eta = float(family.link.eta(mean))
    unit = _unit(family, outcomes, mean)
    strength = unit * np.where(reach == 1, 4.0, 0.25 * np.where(reach > 1e-100, reach, 1.0) ** 2)
    strength[0] = 0.25 * unit
    start = np.zeros(layout.width)
    start[0] = eta - _typical_offset(family, batches)
    origin = start
    if not layout.formula.spans_constant:
        # The model has no constant, so the internal one is held at 0.
        origin = np.zeros(layout.width)
        strength[0] = 1e3 * outcomes.n * (outcomes.weight / outcomes.n if family.linear else unit)
    scale = 1.0 if family.link.reaches_zero else abs(eta) or 1.0
    heaviest = 1e9 * max(unit, outcomes.weight / outcomes.n * family.typical_weight(mean))
    return Ridge(strength, origin, start, scale, unit, heaviest, outcomes.n)


def _unit(family: Family, outcomes: Outcomes, mean: float) -> float:
    """About the information in one row, so that the ridge suits any link and any units."""
    prior = outcomes.weight / outcomes.n
    if family.linear:
        return 1e-6 * prior
    if family.separable:
        # Zeros say little about the size of an event, so take the size-biased mean.
        mean = mean + outcomes.spread / outcomes.weight / mean if outcomes.mean else 1.0
    unit = prior * family.typical_weight(mean)
    return min(1.0, unit) if family.separable else unit


def _typical_offset(family: Family, batches: Sequence[Batch]) -> float:
    offsets = [batch.rows.offset for batch in batches if batch.rows.offset is not None]
    if not offsets:
        return 0.0
    joined = np.concatenate(offsets)
    if family.link.is_log:
        top = joined.max()
        spread = 0.0 if family.binary else np.log(np.exp(joined - top).mean())
        return float(top + spread)
    return float(joined.mean() if family.linear or family.link.reaches_zero else joined.min())


def _close_enough(family: Family, ridge: Ridge) -> Stop:
    n = ridge.n

    def stop(point: Point, step: Floats, promised: float) -> bool:
        if family.linear:  # Only the residuals matter.
            return promised <= 0.01 * point.deviance + point.rounding
        weights = [fit.likelihood.weight for fit in point.fits]
        unit = ridge.scale**2 * sum(float(weight.sum()) for weight in weights)
        new = sum(map(len, weights))
        dispersion = abs(point.deviance) / n if family.estimates_dispersion else 1.0
        chance = len(step) * dispersion * (2 * new**2 / (n * (n - new)) if n > new else 0.5)
        allowed = min(max(_CLOSE * unit, chance), _NOISE * unit)
        if promised <= allowed:
            return True
        moves = [fit.batch.design.times(step) for fit in point.fits]
        return sum(float(d @ (w * d)) for d, w in zip(moves, weights, strict=True)) <= allowed

    return stop


def _from_best_start(objective: Objective, ridge: Ridge, guess: Floats | None, stop: Stop) -> Climb:
    linear = all(batch.family.linear for batch in objective.batches)
    point = objective.at(ridge.start if guess is None else guess)
    if guess is not None:
        if point.valid and (first := climb(point, stop, limit=0)).converged:
            return first
        point = min(point, objective.at(ridge.start), key=lambda each: each.deviance)
    return climb(point, stop, limit=3 if linear else 100)


def find_anchor(
    family: Family,
    prior: Quadratic,
    batches: Sequence[Batch],
    ridge: Ridge,
    guess: Floats | None,
    mapper: Mapper = map,
) -> Climb:
    """Roughly maximise the prior quadratic plus the batches' likelihood, less the ridge."""
    objective = Objective(ridge.quadratic() + prior, batches, mapper)
    return _from_best_start(objective, ridge, guess, _close_enough(family, ridge))


def linear_anchor(prior: Quadratic, batch: Batch, ridge: Ridge, previous: Floats | None) -> Climb:
    """For least squares any anchor is exact, and each move adds rounding.

    So it moves only to a fit so close that its sum of squares would otherwise cancel away.
    """

    def stop(point: Point, step: Floats, promised: float) -> bool:
        return ridge.n <= 2 * len(step) or promised <= (1 - 1e-4) * point.deviance

    objective = Objective(ridge.quadratic() + prior, [batch])
    if previous is not None and ridge.n - len(batch.rows) > 2 * len(previous):
        point = objective.at(previous)
        if point.deviance <= 100 * prior.deviance:  # Too little has changed to need a look.
            return Climb(point, 0 * previous, True)
    found = _from_best_start(objective, ridge, previous, stop)
    return found._replace(step=0 * found.step)


def renew(prior: Quadratic, batch: Batch, ridge: Ridge, guess: Floats | None) -> Climb:
    """Solve the published renewal equation, with the ridge only if it has no finite solution."""
    family = batch.family
    if family.linear:
        return find_anchor(family, prior, [batch], ridge, guess)

    def stop(point: Point, step: Floats, promised: float) -> bool:
        return promised <= 1e-10 * (abs(point.deviance) / len(batch.rows) + point.rounding)

    # A trace of the ridge settles the directions in which redundant level columns cancel.
    solved = _from_best_start(Objective(ridge.quadratic(1e-7) + prior, [batch]), ridge, guess, stop)
    if solved.converged and not (family.separable and _runs_away(solved.point)):
        return solved
    return _from_best_start(Objective(ridge.quadratic() + prior, [batch]), ridge, guess, stop)


def _runs_away(point: Point) -> bool:
    """Whether some row's η is left undetermined, as it is on the way to infinity."""
    fit = point.fits[0]
    prior = 1.0 if fit.batch.weight is None else fit.batch.weight
    if (fit.likelihood.weight / prior).min() > 1e-4:
        return False
    root = inverse_root(point.information())
    return root is None or bool(fit.batch.design.variances(root.T @ root).max() > 1e3)
