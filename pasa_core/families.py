"""Each family's likelihood, as a function of the linear predictor η.

A row's deviance is `kernel` + `saturated(y)`. The second part is free of η, so it is computed
once. A kernel that is not finite marks an η that the family and link cannot take.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pasa_core.arrays import Floats, Mask
from pasa_core.limits import MAX_MAGNITUDE
from pasa_core.links import Link


class Likelihood(NamedTuple):
    """Per row, at unit dispersion: deviance kernel, score in η, and Fisher weight."""

    kernel: Floats
    score: Floats
    weight: Floats

    def times(self, prior: Floats | None) -> "Likelihood":
        return self if prior is None else Likelihood(*(part * prior for part in self))

    @property
    def pearson(self) -> Floats:
        return self.score**2 / np.maximum(self.weight, 1e-300)


def _y_log_y(y: Floats) -> Floats:
    result: Floats = y * np.log(np.maximum(y, 1e-300))
    return result


@dataclass(frozen=True)
class Family(ABC):
    link: Link
    estimates_dispersion: bool

    @abstractmethod
    def likelihood(self, eta: Floats, y: Floats) -> Likelihood: ...

    @abstractmethod
    def saturated(self, y: Floats) -> Floats: ...

    @abstractmethod
    def accepts(self, y: Floats) -> Mask:
        """Which outcomes are in the family's range."""

    @property
    def linear(self) -> bool:
        """Whether the log-likelihood is exactly quadratic."""
        return False

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    @property
    def separable(self) -> bool:
        """Whether some outcomes are best fitted by an infinite η."""
        return self.link.reaches_zero

    def holding(self, y: Floats) -> Floats:
        """Two rows of 0 and 1: whether the likelihood falls as η → −∞, and as η → +∞."""
        holds = np.empty((2, len(y)))
        holds[0], holds[1] = y != 0, y != 1 if self.link.reaches_one else True
        return holds

    def safe_mean(self, mean: float, n: int) -> float:
        """A mean near the given one that every link can take."""
        return mean if mean > 0 else 0.5 / (n + 1)

    def _through_link(self, kernel: Any, eta: Floats, mu: Floats, y: Floats, v: Any) -> Likelihood:
        slope = self.link.slope(eta, mu)
        ratio = slope / v
        return Likelihood(kernel, (y - mu) * ratio, slope * ratio)

    def _log_mean(self, eta: Floats, mu: Floats) -> Floats:
        return eta if self.link.name == "log" else np.log(mu)


class Gaussian(Family):
    @property
    def linear(self) -> bool:
        return self.link.name == "identity"

    @property
    def mean_range(self) -> tuple[float, float]:
        return (0.0 if self.link.name in ("log", "sqrt") else -np.inf), np.inf

    @property
    def separable(self) -> bool:
        return False

    def likelihood(self, eta: Floats, y: Floats) -> Likelihood:
        if self.linear:
            residual = y - eta
            return Likelihood(residual * residual, residual, np.ones_like(y))
        mu = self.link.mean(eta)
        return self._through_link((y - mu) ** 2, eta, mu, y, 1.0)

    def saturated(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def accepts(self, y: Floats) -> Mask:
        return np.ones(len(y), dtype=bool)

    def safe_mean(self, mean: float, n: int) -> float:
        if self.linear:
            return mean
        return (mean if self.link.name == "inverse" else abs(mean)) or 1.0


class Binomial(Family):
    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def likelihood(self, eta: Floats, y: Floats) -> Likelihood:
        if self.link.name == "logit":
            return self._logistic(eta, y)
        log_mu, log_rest, log_slope = self._logs(eta)
        up, down = np.exp(log_slope - log_mu), np.exp(log_slope - log_rest)
        kernel = -2 * (y * log_mu + (1 - y) * log_rest)
        return Likelihood(kernel, y * up - (1 - y) * down, up * down)

    @staticmethod
    def _logistic(eta: Floats, y: Floats) -> Likelihood:
        # In place, and without SciPy's expit: this is the hot path, and NumPy's exp is faster.
        softplus = np.copysign(eta, -1.0)
        np.log1p(np.exp(softplus, out=softplus), out=softplus)
        softplus += np.maximum(eta, 0.0)
        mu = eta - softplus
        np.exp(mu, out=mu)
        softplus -= y * eta
        softplus *= 2
        weight = 1 - mu
        weight *= mu
        return Likelihood(softplus, np.subtract(y, mu, out=mu), weight)

    def _logs(self, eta: Floats) -> tuple[Any, Any, Any]:
        """log μ, log(1 − μ) and log dμ/dη, which stay accurate far into the tails."""
        match self.link.name:
            case "probit":
                density = -(eta * eta + np.log(2 * np.pi)) / 2
                return special.log_ndtr(eta), special.log_ndtr(-eta), density
            case "cloglog":
                eta = np.clip(eta, -600, 30)
                hazard = np.exp(eta)
                return np.log(-np.expm1(-hazard)), -hazard, eta - hazard
            case "log":
                return eta, np.log(-np.expm1(eta)), eta
        return np.log(eta), np.log1p(-eta), 0.0

    def saturated(self, y: Floats) -> Floats:
        rest = 1 - y
        if not y @ rest:
            return np.zeros_like(y)
        return 2 * (_y_log_y(y) + _y_log_y(rest))

    def accepts(self, y: Floats) -> Mask:
        return (y >= 0) & (y <= 1)

    def safe_mean(self, mean: float, n: int) -> float:
        return (n * mean + 0.5) / (n + 1)


@dataclass(frozen=True)
class PowerVariance(Family):
    """Variance μ^power: Poisson (1), gamma (2), inverse Gaussian (3) and the other Tweedies."""

    power: float

    @property
    def separable(self) -> bool:
        return self.power < 2 and self.link.reaches_zero

    def likelihood(self, eta: Floats, y: Floats) -> Likelihood:
        mu, p = self.link.mean(eta), self.power
        if self.link.name != "log":
            mu = np.where(mu > 0, mu, np.nan)
        if p == 1:
            return self._through_link(2 * (mu - y * self._log_mean(eta, mu)), eta, mu, y, mu)
        if p == 2:
            kernel = 2 * (y / mu + self._log_mean(eta, mu))
        else:
            kernel = 2 * mu ** (1 - p) * (mu / (2 - p) - y / (1 - p))
        return self._through_link(kernel, eta, mu, y, mu**p)

    def saturated(self, y: Floats) -> Floats:
        p = self.power
        if p == 1:
            return 2 * (_y_log_y(y) - y)
        if p == 2:
            return np.asarray(-2 * (1 + np.log(y)))
        return 2 * y ** (2 - p) / ((1 - p) * (2 - p))

    def accepts(self, y: Floats) -> Mask:
        return y >= (0 if self.power < 2 else 1 / MAX_MAGNITUDE)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Variance μ + μ²/θ."""

    theta: float

    def likelihood(self, eta: Floats, y: Floats) -> Likelihood:
        mu, theta = self.link.mean(eta), self.theta
        kernel = 2 * ((y + theta) * np.log1p(mu / theta) - y * self._log_mean(eta, mu))
        return self._through_link(kernel, eta, mu, y, mu + mu * mu / theta)

    def saturated(self, y: Floats) -> Floats:
        return np.asarray(2 * (_y_log_y(y) - (y + self.theta) * np.log1p(y / self.theta)))

    def accepts(self, y: Floats) -> Mask:
        return y >= 0


_BINOMIAL_LINKS = ("logit", "probit", "cloglog", "log", "identity")
_COUNT_LINKS = ("log", "identity", "sqrt")

# The first link of each family is its default.
FAMILY_LINKS = {
    "gaussian": ("identity", "log", "inverse", "sqrt"),
    "binomial": _BINOMIAL_LINKS,
    "quasibinomial": _BINOMIAL_LINKS,
    "poisson": _COUNT_LINKS,
    "quasipoisson": _COUNT_LINKS,
    "negative_binomial": _COUNT_LINKS,
    "gamma": ("inverse", "log", "identity", "sqrt"),
    "inverse_gaussian": ("inverse_squared", "inverse", "log", "identity", "sqrt"),
    "tweedie": ("log", "identity", "inverse", "sqrt"),
}


def make_family(name: str, link: Link, theta: float | None, power: float | None) -> Family:
    if name == "gaussian" or power == 0:
        return Gaussian(link, True)
    if name.endswith("binomial") and theta is None:
        return Binomial(link, name == "quasibinomial")
    if theta is not None:
        return NegativeBinomial(link, False, theta)
    fixed = {"poisson": 1, "quasipoisson": 1, "gamma": 2, "inverse_gaussian": 3}
    return PowerVariance(link, name != "poisson", power or fixed[name])
