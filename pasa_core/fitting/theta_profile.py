"""The negative binomial's likelihood in θ alone, at a result's fitted means."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy import special

from pasa_core.basics.arrays import Floats
from pasa_core.data.prepare import Prepared
from pasa_core.effects.population import in_fitted_levels
from pasa_core.errors import DataError
from pasa_core.fitting.dealer import LazyChunk
from pasa_core.fitting.scratch import Scratch
from pasa_core.native.design import make_design
from pasa_core.results.fields import fitted
from pasa_core.results.result import Result

# The range in which θ is sought. Beyond `_MOST_PER_MEAN` times the mean, the variance is Poisson's
# to five digits, and rounding hides the score's sign.
_LEAST = 1e-8
_MOST_PER_MEAN = 1e5
_MOST = 1e11
_ROWS_AT_ONCE = 2**16
# The score has no pole within π of a real log θ. So over a stretch this long, a polynomial through
# this many points is good to eight digits.
_STRETCH = 4.0
_POINTS = 16


class ThetaProfile(ABC):
    """Finds the best θ for fixed means. A subclass says how the sums over the rows are taken.

    `outcomes` is the weighted sum of the counts, and `weight` is the sum of the weights.
    """

    def __init__(self, result: Result, outcomes: float, weight: float) -> None:
        if not outcomes:
            raise DataError("Every count is 0, so theta cannot be estimated. Check the outcome.")
        self._start = float(result.model.theta or 0)
        self.most = min(_MOST_PER_MEAN * max(outcomes / weight, 1), _MOST)
        self.passes = 1

    @abstractmethod
    def _score(self, log_theta: float) -> float:
        """The slope of the log-likelihood in log θ."""

    @abstractmethod
    def _information(self, theta: float) -> float:
        """Minus its curvature in θ."""

    def best_theta(self) -> float:
        """The θ at which the likelihood is highest, or an end of its range."""
        from scipy import optimize  # It takes longer to load than a small fit takes.

        near = math.log(self._start)
        rising = self._score(near) > 0
        end = self.most if rising else _LEAST
        reach = 0.1
        while True:  # Ever longer steps uphill, until the likelihood turns.
            far = min(near + reach, math.log(end)) if rising else max(near - reach, math.log(end))
            if (self._score(far) > 0) != rising:
                return math.exp(optimize.brentq(self._score, near, far, xtol=1e-10))
            if far == math.log(end):
                return end
            near = far
            reach = 3 * reach

    def standard_error(self, theta: float) -> float | None:
        """θ's standard error, from the observed information."""
        total = self._information(theta)
        return total**-0.5 if total > 0 else None


class HeldProfile(ThetaProfile):
    """A profile that is evaluated exactly, from rows that are kept on disk."""

    def __init__(self, result: Result, chunks: Iterable[LazyChunk], scratch: Scratch) -> None:
        for chunk in chunks:
            scratch.append(_outcomes_means_and_weights(result, chunk()))
        self._rows = scratch.values().reshape(-1, 3)
        super().__init__(result, self._sum(lambda y, mean: y), self._sum(lambda y, mean: y * 0 + 1))

    def _sum(self, of: Callable[[Floats, Floats], Any]) -> float:
        starts = range(0, len(self._rows), _ROWS_AT_ONCE)
        pieces = (self._rows[start : start + _ROWS_AT_ONCE].T for start in starts)
        return math.fsum(weight @ of(y, mean) for y, mean, weight in pieces)

    def _score(self, log_theta: float) -> float:
        return self._sum(partial(_scores, math.exp(log_theta)))

    def _information(self, theta: float) -> float:
        def information(y: Floats, mean: Floats) -> Any:
            curvature = special.zeta(2, theta) - special.zeta(2, theta + y)
            return curvature - (mean * mean + theta * y) / (theta * (theta + mean) ** 2)

        return self._sum(information)


class InterpolatedProfile(ThetaProfile):
    """A profile of rows on an engine, where each evaluation would cost a pass.

    So one pass finds the score at many points of a stretch of log θ, and a polynomial joins them.
    `read` takes that pass, and adds up the rows' `theta_sums`.
    """

    def __init__(self, result: Result, read: Callable[[Floats], Floats]) -> None:
        self._centre = math.log(result.model.theta or 0)
        self._read = read
        self._sums = cache(self._read_stretch)
        self.passes = 0
        super().__init__(result, *self._sums(0)[:2])

    def _points(self, stretch: int) -> Floats:
        return self._centre + _STRETCH * (stretch + chebyshev.chebpts1(_POINTS) / 2)

    def _read_stretch(self, stretch: int) -> Floats:
        self.passes += 1
        return self._read(self._points(stretch))

    def _near(self, log_theta: float) -> Chebyshev:
        stretch = round((log_theta - self._centre) / _STRETCH)
        return Chebyshev.fit(self._points(stretch), self._sums(stretch)[2:], _POINTS - 1)

    def _score(self, log_theta: float) -> float:
        return float(self._near(log_theta)(log_theta))

    def _information(self, theta: float) -> float:
        log_theta = math.log(theta)
        score = self._near(log_theta)
        return float(score(log_theta) - score.deriv()(log_theta)) / theta**2


def theta_sums(result: Result, prepared: Prepared, log_thetas: Floats) -> Floats:
    """Over some rows: the weighted outcomes, the weights, and the score at each log θ."""
    y, mean, weight = _outcomes_means_and_weights(result, prepared).reshape(-1, 3).T
    scores = [weight @ _scores(theta, y, mean) for theta in np.exp(log_thetas)]
    return np.array([weight @ y, weight.sum(), *scores])


def _scores(theta: float, y: Floats, mean: Floats) -> Any:
    """Each row's slope of the log-likelihood in log θ."""
    return theta * (
        special.psi(theta + y)
        - special.psi(theta)
        - np.log1p(mean / theta)
        + (mean - y) / (mean + theta)
    )


def _outcomes_means_and_weights(result: Result, prepared: Prepared) -> Floats:
    """Each row's outcome, fitted mean and weight, one row after another.

    It covers the rows that the result used, less those that separation set aside.
    """
    model = result.model
    rows = prepared.rows
    fit = fitted(result)
    if model.panes and result.window and rows.panes is not None:
        start, end = model.panes.index(np.array([result.window.start, result.window.end]))
        rows = rows[(rows.panes >= start) & (rows.panes < end)]
    if not len(rows):
        return np.zeros(0)
    predictor = fit.predictor
    rows = in_fitted_levels(replace(prepared, rows=rows), predictor)
    design = make_design(predictor.layout, rows, predictor.centre)
    eta = design.times(predictor.beta) + (0 if rows.offset is None else rows.offset)
    with np.errstate(all="ignore"):
        mean = np.maximum(model.distribution.link.mean(eta), 0)
    weight = np.ones(len(rows)) if rows.weight is None else rows.weight
    return np.column_stack([rows.y, mean, weight])[
        ~design.moves_along(fit.separating_directions)
    ].ravel()
