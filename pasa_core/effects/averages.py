"""The averages that a model's effects rest on: from its state, or from rows that are read again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.basics.limits import MAX_EFFECT_LEVELS
from pasa_core.combining.pool import Pool
from pasa_core.data.prepare import Prepared
from pasa_core.data.rows import Rows, concatenate
from pasa_core.effects.calibration import Calibration
from pasa_core.effects.means import LevelMean
from pasa_core.effects.population import Average, Fit, NoAverageError, Population, in_fitted_levels
from pasa_core.effects.slopes import Slope
from pasa_core.formula.variables import Variable, variable_named
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.quadratic import Quadratic

Target = LevelMean | Slope

# The sample is calibrated along the predictors of this many levels. The others lie close to them.
_CALIBRATED_LEVELS = 4

NO_SAMPLE = (
    "The model keeps no sample of rows to average over, and its sums do not suffice. Use the "
    "corrected estimator with a sample_size above 0 and, in a linear model, robust = true."
)


@dataclass(frozen=True)
class Averages:
    """A variable's slope, or each of its levels' means. Text says why one cannot be had."""

    variable: Variable
    values: list[Average | str]

    def pooled(self, other: "Averages") -> "Averages":
        pairs = zip(self.values, other.values, strict=True)
        found = [
            a if isinstance(a, str) else b if isinstance(b, str) else a.pooled(b) for a, b in pairs
        ]
        return replace(self, values=found)


def _targets(fit: Fit, name: str) -> tuple[Variable, list[Target]]:
    variable = variable_named(fit.predictor.formula, name)
    if variable.obstacle:
        return variable, []
    if variable.categorical is None:
        return variable, [Slope(fit, variable)]
    place = fit.predictor.formula.categorical.index(variable.categorical)
    if (count := len(fit.predictor.levels[place])) > MAX_EFFECT_LEVELS:
        why = f"It has {count} levels, and effects take {MAX_EFFECT_LEVELS}. Group the rare ones."
        return replace(variable, obstacle=why), []
    return variable, [LevelMean(fit, place, level) for level in range(count)]


def _attempt(average: Callable[[Target], Average], target: Target) -> Average | str:
    try:
        found = average(target)
    except NoAverageError as error:
        return str(error)
    finite = np.isfinite(found.value + found.gradient.sum() + found.errors.sum())
    return found if finite else "Some rows' predictions are not finite. Use another link."


def _exactly(over: Population, target: Target) -> Average:
    return Average.of(target.at(over), over)


def over_rows(fit: Fit, prepared: Prepared) -> list[Averages]:
    """Exact, over some of the rows that were fitted."""
    over = fit.population(in_fitted_levels(prepared, fit.predictor))
    with np.errstate(all="ignore"):
        return [
            Averages(variable, [_attempt(partial(_exactly, over), each) for each in targets])
            for variable, targets in (_targets(fit, name) for name in fit.model.effects)
        ]


def with_variables(fit: Fit, found: list[list[Average | str]]) -> list[Averages]:
    """From what was found for each of the model's effects."""
    pairs = zip(fit.model.effects, found, strict=True)
    return [Averages(_targets(fit, name)[0], own) for name, own in pairs]


def over_state(fit: Fit, pool: Pool) -> list[Averages]:
    state = _StateAverager(fit, pool)
    return [
        Averages(variable, state.averages(targets))
        for variable, targets in (_targets(fit, name) for name in fit.model.effects)
    ]


def weighted_rows(batch: Batch) -> Rows:
    """Alike for rows, cells and samples: each with all the weight that it stands for."""
    rows = batch.rows
    weight = np.ones(len(rows)) if batch.weight is None else batch.weight
    lines = np.vstack([rows.y, weight, *rows.predictors])
    return Rows(lines, rows.codes, True, rows.has_offset, rows.clusters)


class _StateAverager:
    def __init__(self, fit: Fit, pool: Pool) -> None:
        self._fit, self._pool, self._beta = fit, pool, fit.predictor.beta

    @cached_property
    def _at_hand(self) -> Population:
        return self._fit.population(
            concatenate([weighted_rows(k.batch) for k in self._pool.at_hand])
        )

    @cached_property
    def _folded(self) -> Quadratic:
        """Without the published estimator's weights."""
        each = (into.quadratic(sums.quadratic, self._beta) for sums, into in self._pool.folded)
        return sum(each, Quadratic.zero(self._beta))

    @cached_property
    def _linear(self) -> tuple[Floats, float]:
        """A linear model's X'WX, and Σw·offset: its score is Σw(y − x'β − offset)."""
        pool, gram = self._pool, self._folded.information
        fitted = sum(sums.outcomes.weight * sums.outcomes.mean for sums, _ in pool.folded)
        offsets = fitted - self._folded.gradient[0] - gram[0] @ self._beta
        for batch in pool.exact:
            gram = gram + batch.design.gram(batch.weight)
            if (offset := batch.rows.offset) is not None:
                offsets += offset.sum() if batch.weight is None else offset @ batch.weight
        return gram, float(offsets) if pool.model.parsed.offsets else 0.0

    def averages(self, targets: list[Target]) -> list[Average | str]:
        if not self._pool.folded:
            return [_attempt(partial(_exactly, self._at_hand), each) for each in targets]
        calibrations: list[Calibration] = []

        def average(target: Target) -> Average:
            if self._pool.family.linear and (found := self._from_sums(target)):
                return found
            target.check_folded(self._folded.information)
            calibrations[:] = calibrations or [self._calibrate(targets)]
            return calibrations[0].average(target.at(calibrations[0].over))

        return [_attempt(average, each) for each in targets]

    def _from_sums(self, target: Target) -> Average | None:
        gram, offsets = self._linear
        target.check_folded(gram)
        found = target.from_sums(gram[0], offsets)
        return found and Average.exact(*found, gram[0, 0])

    def _calibrate(self, targets: list[Target]) -> Calibration:
        if not self._pool.corrects:
            raise NoAverageError(NO_SAMPLE)
        constant = np.eye(1, len(self._beta))[0]
        own = [target.direction(self._at_hand) for target in targets[:_CALIBRATED_LEVELS]]
        directions = np.array([constant, self._beta, *own])
        return Calibration(self._pool, self._at_hand, self._beta, directions)
