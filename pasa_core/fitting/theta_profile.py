"""The negative binomial's likelihood in θ alone, at a result's fitted means."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev
from scipy import special

from pasa_core.basics.arrays import Floats
from pasa_core.data.levels import positions
from pasa_core.data.prepare import Prepared
from pasa_core.errors import DataError
from pasa_core.fitting.dealer import Chunk
from pasa_core.fitting.scratch import Scratch
from pasa_core.native.design import make_design
from pasa_core.results.fields import fitted
from pasa_core.results.result import Result

# Beyond this multiple of the mean, the variance is Poisson's to five digits, and rounding hides
# the score's sign.
_LEAST, _MOST_PER_MEAN, _MOST = 1e-8, 1e5, 1e11
_ROWS_AT_ONCE = 2**16
# The score has no pole within π of a real log θ. So over a stretch this long, a polynomial through
# this many points is good to eight digits.
_STRETCH, _POINTS = 4.0, 16


class ThetaProfile(ABC):
    """`outcomes` is their weighted sum, and `weight` the weights' own."""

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
        from scipy import optimize  # It takes longer to load than a small fit takes.

        near = math.log(self._start)
        rising = self._score(near) > 0
        end, reach = self.most if rising else _LEAST, 0.1
        while True:  # Ever longer steps uphill, until the likelihood turns.
            far = min(near + reach, math.log(end)) if rising else max(near - reach, math.log(end))
            if (self._score(far) > 0) != rising:
                return math.exp(optimize.brentq(self._score, near, far, xtol=1e-10))
            if far == math.log(end):
                return end
            near, reach = far, 3 * reach

    def standard_error(self, theta: float) -> float | None:
        """From the observed information."""
        total = self._information(theta)
        return total**-0.5 if total > 0 else None


class HeldProfile(ThetaProfile):
    """From rows that are kept on disk."""

    def __init__(self, result: Result, chunks: Iterable[Chunk], scratch: Scratch) -> None:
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
    """From rows that lie elsewhere. `read` takes a pass, and adds up their `theta_sums`."""

    def __init__(self, result: Result, read: Callable[[Floats], Floats]) -> None:
        self._centre, self._read = math.log(result.model.theta or 0), read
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
        score = self._near(log_theta := math.log(theta))
        return float(score(log_theta) - score.deriv()(log_theta)) / theta**2


def theta_sums(result: Result, prepared: Prepared, log_thetas: Floats) -> Floats:
    """Over some rows: the weighted outcomes, the weights, and the score at each log θ."""
    y, mean, weight = _outcomes_means_and_weights(result, prepared).reshape(-1, 3).T
    scores = [weight @ _scores(theta, y, mean) for theta in np.exp(log_thetas)]
    return np.array([weight @ y, weight.sum(), *scores])


def _scores(t: float, y: Floats, mean: Floats) -> Any:
    return t * (special.psi(t + y) - special.psi(t) - np.log1p(mean / t) + (mean - y) / (mean + t))


def _outcomes_means_and_weights(result: Result, prepared: Prepared) -> Floats:
    """For the rows that the result used, less those that separation set aside."""
    model, rows, found = result.model, prepared.rows, fitted(result)
    if model.panes and result.window and rows.panes is not None:
        start, end = model.panes.index(np.array([result.window.start, result.window.end]))
        rows = rows[(rows.panes >= start) & (rows.panes < end)]
    if not len(rows):
        return np.zeros(0)
    known = found.predictor
    maps = [positions(*pair) for pair in zip(prepared.levels, known.levels, strict=True)]
    rows = rows.recoded([np.maximum(table, 0) for table in maps])
    design = make_design(known.layout, rows, known.centre)
    eta = design.times(known.beta) + (0 if rows.offset is None else rows.offset)
    with np.errstate(all="ignore"):
        mean = np.maximum(model.distribution.link.mean(eta), 0)
    weight = np.ones(len(rows)) if rows.weight is None else rows.weight
    return np.column_stack([rows.y, mean, weight])[
        ~design.moves_along(found.separating_directions)
    ].ravel()
