"""θ of the negative binomial, by maximum likelihood, as MASS::glm.nb finds it.

Fits at a fixed θ alternate with the best θ for the fitted means. The two are orthogonal, so a few
rounds are enough, and the coefficients' standard errors take θ as known.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pasa_core.arrays import Floats
from pasa_core.data.levels import positions
from pasa_core.data.prepare import Prepared
from pasa_core.errors import DataError
from pasa_core.fitting.dealer import Chunk
from pasa_core.fitting.scratch import Scratch
from pasa_core.model import Model, spelled_as_ours
from pasa_core.native.design import make_design
from pasa_core.results.fields import fitted
from pasa_core.results.result import Result

FIRST_THETA = 1.0
_MOST_ROUNDS = 25
# θ has settled when a round moves it by this many of its standard errors. A fit that rests on a
# sample wavers by more than an exact one, and is itself good to 0.02.
_CLOSE_IF_EXACT, _CLOSE = 1e-6, 0.01
# Beyond this multiple of the mean, the variance is Poisson's to five digits, and rounding hides
# the score's sign.
_LEAST, _MOST_PER_MEAN, _MOST = 1e-8, 1e5, 1e11
_ROWS_AT_ONCE = 2**16


def lacks_theta(family: object, settings: Mapping[str, Any]) -> bool:
    return spelled_as_ours(family) == "negative_binomial" and settings.get("theta") is None


def fit_with_theta(
    model: Model, fit: Callable[[Model], Result], read: Callable[[], Iterable[Chunk]]
) -> Result:
    """`fit` gives the result at a model's own θ, and `read` gives the data afresh."""
    trial, passes = model, 0
    for _ in range(_MOST_ROUNDS):
        result = fit(trial)
        passes += result.passes + 1
        with ExitStack() as cleanup:
            profile = _Profile(result, read(), Scratch(cleanup))
            theta = profile.best_theta()
            error = None if theta == profile.most else profile.standard_error(theta)
        moved = abs(theta - float(trial.theta or 0))
        close = (_CLOSE_IF_EXACT if result.exact else _CLOSE) * (error or 0)
        if settled := moved <= (close or _CLOSE * theta):
            break
        trial = replace(model, theta=theta, anchor=result.predictor)
    return _reported(
        replace(result, model=replace(model, theta=result.model.theta), passes=passes),
        error,
        settled,
    )


def _reported(result: Result, error: float | None, settled: bool) -> Result:
    theta, notes, warnings = result.model.theta, [], []
    if error is None:
        warnings.append(
            "The counts vary no more than Poisson counts do, so theta has no finite estimate, and "
            f"{theta:.3g} stands in. Use the poisson or quasipoisson family."
        )
    else:
        notes.append(
            f"theta was estimated, with a standard error of {error:.4g} if rows are independent. "
            f"For a stream, set theta = {theta:.8g}."
        )
    if not settled:
        warnings.append(f"theta has not settled in {_MOST_ROUNDS} rounds. Give it a value.")
    return replace(
        result,
        aic=None if result.aic is None else result.aic + 2,  # θ is one more parameter.
        bic=None if result.bic is None else result.bic + math.log(result.n),
        notes=result.notes + notes,
        warnings=result.warnings + warnings,
    )


class _Profile:
    """The likelihood in θ alone, at a result's fitted means."""

    def __init__(self, result: Result, chunks: Iterable[Chunk], scratch: Scratch) -> None:
        for chunk in chunks:
            scratch.append(_outcomes_means_and_weights(result, chunk()))
        self._rows, self._start = scratch.values().reshape(-1, 3), float(result.model.theta or 0)
        if not (total := self._sum(lambda y, mean: y)):
            raise DataError("Every count is 0, so theta cannot be estimated. Check the outcome.")
        self.most = min(
            _MOST_PER_MEAN * max(total / self._sum(lambda y, mean: y * 0 + 1), 1), _MOST
        )

    def _sum(self, of: Callable[[Floats, Floats], Any]) -> float:
        starts = range(0, len(self._rows), _ROWS_AT_ONCE)
        pieces = (self._rows[start : start + _ROWS_AT_ONCE].T for start in starts)
        return math.fsum(weight @ of(y, mean) for y, mean, weight in pieces)

    def _score(self, log_theta: float) -> float:
        t = math.exp(log_theta)
        return t * self._sum(
            lambda y, mean: (
                special.psi(t + y) - special.psi(t) - np.log1p(mean / t) + (mean - y) / (mean + t)
            )
        )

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

        def information(y: Floats, mean: Floats) -> Any:
            curvature = special.zeta(2, theta) - special.zeta(2, theta + y)
            return curvature - (mean * mean + theta * y) / (theta * (theta + mean) ** 2)

        total = self._sum(information)
        return total**-0.5 if total > 0 else None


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
    return np.column_stack([rows.y, mean, weight])[~design.moves_along(found.runaways)].ravel()
