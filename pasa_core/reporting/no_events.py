"""The effect of a level that has had no events at all, or nothing but events.

Its coefficient is infinite, so the delta method says nothing. But the chance of seeing none is
known. Let the other level have K events, and let this one expect t times as many at equal rates.
If its true rate is R times the other's, all K fall in the other with chance (1 + R·t)^−K. Setting
that to α/2 gives the exact conditional limit for a ratio of two Poisson rates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import TINY
from pasa_core.combining.pool import Pool
from pasa_core.data.rows import Rows, concatenate
from pasa_core.effects.averages import weighted_rows
from pasa_core.effects.means import LevelMean
from pasa_core.effects.population import Fit, NoAverageError
from pasa_core.results.parts import Contrast, Interval

# (1 + R·t)^K is a likelihood ratio for as long as there are no events, so by Ville's inequality it
# passes 1/a with chance at most a, however often it is looked at. This share of α is spent on it.
# The usual anytime interval, which takes over at the first event, spends about half.
_ANYTIME_SHARE = 0.2


class Compared(NamedTuple):
    """A level without events against another. `ratio` is of the rates of whatever it lacks."""

    difference: Contrast
    ratio: Contrast


@dataclass(frozen=True)
class ExtremeLevels:
    """The levels of one factor whose rows are all separated, and all have the same outcome."""

    fit: Fit
    place: int
    rows: Rows  # those at hand, each with the weight that it stands for
    outcomes: dict[int, float]  # for each such level, its 0 or its 1
    fitted_share: float  # the share of all records that are not separated

    @staticmethod
    def find(fit: Fit, pool: Pool, place: int) -> "ExtremeLevels | None":
        """The extreme levels of the categorical factor at `place`, or None if it has none."""
        if not (len(fit.separating_directions) and pool.corrects):
            return None
        rows = concatenate([weighted_rows(part.batch) for part in pool.at_hand])
        is_separated = fit.population(rows).design.moves_along(fit.separating_directions)
        outcomes = {}
        for level in np.unique(rows.codes[place][is_separated]).tolist():
            in_level = rows.codes[place] == level
            y = rows.y[in_level]
            if is_separated[in_level].all() and y.min() == y.max() and y[0] in pool.family.ends:
                outcomes[level] = float(y[0])
        records = np.concatenate(
            [part.batch.counted(part.batch.rows.records) for part in pool.at_hand]
        )
        fitted_share = float(records[~is_separated].sum() / records.sum())
        return ExtremeLevels(fit, place, rows, outcomes, fitted_share) if outcomes else None

    def compare(self, level: int, other: int, mean: Contrast) -> Compared | None:
        """The extreme `level` against the `other`, whose adjusted mean and its intervals are given.

        None if the other's mean says nothing of what this level's rows would have had.
        """
        end = self.outcomes[level]
        try:
            expected, observed = (self._expected(each, other, end) for each in (level, other))
        except NoAverageError:
            return None
        rate = abs(mean.estimate - end)  # of events, or of failures if the level has none of those
        if mean.ci is None or not (mean.std_error and rate > 0 and observed > 0):
            return None
        events = self._events(rate, mean.std_error, observed)
        exposure = min(expected / observed, self._most_informing(level) / events)
        alpha = 1 - self.fit.model.level

        def upper_ratio(chance: float) -> float:
            return float(np.expm1(min(-np.log(chance) / events, 700)) / max(exposure, TINY))

        p_value = min(1.0, 2 * float(np.exp(-events * np.log1p(exposure))))
        limit = upper_ratio(alpha / 2)
        anytime_limit = upper_ratio(_ANYTIME_SHARE * alpha)
        anytime_difference = None
        anytime_ratio = None
        if mean.anytime_ci is not None:
            anytime_difference = self._difference(
                end, mean.estimate, mean.anytime_ci, anytime_limit
            )
            anytime_ratio = (0.0, anytime_limit)
        difference = Contrast(
            estimate=end - mean.estimate,
            std_error=None,
            approx_error=mean.approx_error,
            p_value=p_value,
            ci=self._difference(end, mean.estimate, mean.ci, limit),
            anytime_ci=anytime_difference,
        )
        ratio = Contrast(
            estimate=0.0,
            std_error=None,
            approx_error=0.0,
            p_value=p_value,
            ci=(0.0, limit),
            anytime_ci=anytime_ratio,
        )
        return Compared(difference, ratio)

    def _events(self, rate: float, std_error: float, observed: float) -> float:
        """How many independent events the other level's rate is worth, as its precision shows.

        That allows for overdispersion, clusters and weights, in whatever unit they are.
        """
        model = self.fit.model
        events = (rate / std_error) ** 2 * (1 - rate if model.binary else 1)
        by_residuals = model.robust or model.cluster is not None
        if model.distribution.estimates_dispersion and not by_residuals:
            return events * self.fitted_share  # The separated rows dilute the dispersion.
        has_own_unit = by_residuals and (model.weighted or not model.binary)
        return events if has_own_unit else min(events, observed)

    def _expected(self, level: int, other: int, end: float) -> float:
        """How far from `end` a level's rows would be in all, if they were at the other level."""
        population = self.fit.population(self.rows[self.rows.codes[self.place] == level])
        means = LevelMean(self.fit, self.place, other).at(population).each
        return float(np.abs(means - end) @ population.weight)

    def _most_informing(self, level: int) -> float:
        """A cluster may have no events for reasons of its own, so it counts for one at most."""
        if self.rows.clusters is None:
            return np.inf
        return len(np.unique(self.rows.clusters[self.rows.codes[self.place] == level]))

    def _difference(self, end: float, mean: float, limits: Interval, most: float) -> Interval:
        """The level's mean less the other's, over the other's limits and ratios up to `most`."""
        rate = abs(mean - end)
        factor = float(np.exp(min((limits[1] - limits[0]) / 2 / rate, 50)))  # on the log scale
        largest = 1.0 if self.fit.model.binary else np.inf
        low = rate / factor
        high = min(rate * factor, largest)
        upper = min((most - 1) * (low if most < 1 else high), largest)
        return (-high, upper) if end == 0 else (-upper, high)
