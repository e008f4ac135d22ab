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
        """The averages over both sets of rows. One that either set lacks stays lacking."""
        values: list[Average | str] = []
        for first, second in zip(self.values, other.values, strict=True):
            if isinstance(first, str):
                values.append(first)
            elif isinstance(second, str):
                values.append(second)
            else:
                values.append(first.pooled(second))
        return replace(self, values=values)


def _targets(fit: Fit, name: str) -> tuple[Variable, list[Target]]:
    """A variable, and what is averaged for it: its slope, or the mean at each of its levels."""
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
    """A target's average, or else the reason that it has none."""
    try:
        result = average(target)
    except NoAverageError as error:
        return str(error)
    finite = np.isfinite(result.value + result.gradient.sum() + result.errors.sum())
    return result if finite else "Some rows' predictions are not finite. Use another link."


def _exactly(over: Population, target: Target) -> Average:
    return Average.of(target.at(over), over)


def over_rows(fit: Fit, prepared: Prepared) -> list[Averages]:
    """Each effect's exact averages over some of the rows that were fitted."""
    over = fit.population(in_fitted_levels(prepared, fit.predictor))
    with np.errstate(all="ignore"):
        return [
            Averages(variable, [_attempt(partial(_exactly, over), each) for each in targets])
            for variable, targets in (_targets(fit, name) for name in fit.model.effects)
        ]


def with_variables(fit: Fit, by_effect: list[list[Average | str]]) -> list[Averages]:
    """Join each of the model's effects to its values, which an engine sends on their own."""
    pairs = zip(fit.model.effects, by_effect, strict=True)
    return [Averages(_targets(fit, name)[0], values) for name, values in pairs]


def over_state(fit: Fit, pool: Pool) -> list[Averages]:
    """Each effect's averages, from the summaries alone."""
    state = _StateAverager(fit, pool)
    return [
        Averages(variable, state.averages(targets))
        for variable, targets in (_targets(fit, name) for name in fit.model.effects)
    ]


def weighted_rows(batch: Batch) -> Rows:
    """A batch of rows, cells or sampled rows, each with all the weight that it stands for."""
    rows = batch.rows
    weight = np.ones(len(rows)) if batch.weight is None else batch.weight
    columns = np.vstack([rows.y, weight, *rows.predictors])
    return Rows(columns, rows.codes, True, rows.has_offset, rows.clusters)


class _StateAverager:
    """Takes averages over all of a pool's rows, without reading them again.

    They are exact if every row is at hand, or if a linear model's sums hold them. Otherwise they
    come from the calibrated sample.
    """

    def __init__(self, fit: Fit, pool: Pool) -> None:
        self._fit = fit
        self._pool = pool
        self._beta = fit.predictor.beta

    @cached_property
    def _at_hand(self) -> Population:
        return self._fit.population(
            concatenate([weighted_rows(part.batch) for part in self._pool.at_hand])
        )

    @cached_property
    def _folded(self) -> Quadratic:
        """The quadratic of the folded rows, without the published estimator's weights."""
        each = (into.quadratic(sums.quadratic, self._beta) for sums, into in self._pool.folded)
        return sum(each, Quadratic.zero(self._beta))

    @cached_property
    def _linear(self) -> tuple[Floats, float]:
        """A linear model's X'WX, and Σw·offset: its score is Σw(y − x'β − offset)."""
        pool = self._pool
        gram = self._folded.information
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
        calibration: Calibration | None = None  # It is made when a target first needs it.

        def average(target: Target) -> Average:
            nonlocal calibration
            if self._pool.family.linear and (exact := self._from_sums(target)):
                return exact
            target.check_folded(self._folded.information)
            if calibration is None:
                calibration = self._calibrate(targets)
            return calibration.average(target.at(calibration.over))

        return [_attempt(average, each) for each in targets]

    def _from_sums(self, target: Target) -> Average | None:
        gram, offsets = self._linear
        target.check_folded(gram)
        totals = target.from_sums(gram[0], offsets)
        if totals is None:
            return None
        return Average.exact(*totals, gram[0, 0])

    def _calibrate(self, targets: list[Target]) -> Calibration:
        if not self._pool.corrects:
            raise NoAverageError(NO_SAMPLE)
        constant = np.eye(1, len(self._beta))[0]
        of_targets = [target.direction(self._at_hand) for target in targets[:_CALIBRATED_LEVELS]]
        directions = np.array([constant, self._beta, *of_targets])
        return Calibration(self._pool, self._at_hand, self._beta, directions)
