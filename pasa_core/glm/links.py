"""Link functions, between the mean μ and the linear predictor η.

A link is one class. It is registered by naming it among a family's `choices`, in families.py.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pasa_core.basics.arrays import Floats

# e to this power is about the smallest double that keeps all its digits.
_LEAST_EXPONENT = -700


class Link(ABC):
    """A link function, with its inverse and its derivative. Each takes numbers or arrays."""

    name: ClassVar[str]
    reaches_zero: ClassVar[bool] = False  # μ tends to 0 as η tends to −∞
    reaches_one: ClassVar[bool] = False  # μ tends to 1 as η tends to +∞
    signed: ClassVar[bool] = False  # μ can be negative
    mean_at_zero: ClassVar[float | None] = None  # |μ|, if the link breaks off at η = 0
    touches_zero: ClassVar[bool] = False  # μ is 0 at a finite η
    is_identity: ClassVar[bool] = False
    is_log: ClassVar[bool] = False

    @abstractmethod
    def eta(self, mean: Any) -> Any:
        """The link itself."""

    @abstractmethod
    def mean(self, eta: Any) -> Any:
        """The inverse link, which is NaN where η is outside its domain."""

    @abstractmethod
    def slope(self, eta: Floats, mean: Floats) -> Any:
        """dμ/dη."""

    def log_mean(self, eta: Floats, mean: Floats) -> Floats:
        return eta if self.is_log else np.log(mean)

    def logs(self, eta: Floats) -> tuple[Any, Any, Any]:
        """log μ, log(1 − μ) and log dμ/dη, where μ is a probability.

        A link whose tails would lose digits this way gives its own.
        """
        mean = self.mean(eta)
        return np.log(mean), np.log1p(-mean), np.log(self.slope(eta, mean))


class Identity(Link):
    """η = μ."""

    name = "identity"
    signed = touches_zero = is_identity = True

    def eta(self, mean: Any) -> Any:
        return np.positive(mean)

    def mean(self, eta: Any) -> Any:
        return np.positive(eta)

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return np.ones_like(mean)


class Log(Link):
    """η = log μ."""

    name = "log"
    reaches_zero = is_log = True

    def eta(self, mean: Any) -> Any:
        return np.log(mean)

    def mean(self, eta: Any) -> Any:
        return np.exp(np.maximum(eta, _LEAST_EXPONENT))

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return mean

    def logs(self, eta: Floats) -> tuple[Any, Any, Any]:
        return eta, np.log(-np.expm1(eta)), eta


class Logit(Link):
    """η = log(μ/(1 − μ))."""

    name = "logit"
    reaches_zero = reaches_one = True

    def eta(self, mean: Any) -> Any:
        return special.logit(mean)

    def mean(self, eta: Any) -> Any:
        return special.expit(eta)

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return mean * (1 - mean)

    def logs(self, eta: Floats) -> tuple[Any, Any, Any]:
        shared = np.log1p(np.exp(-np.abs(eta)))
        log_mean = np.minimum(eta, 0) - shared
        log_rest = np.minimum(-eta, 0) - shared
        return log_mean, log_rest, log_mean + log_rest


class Probit(Link):
    """η is the standard normal's quantile at μ."""

    name = "probit"
    reaches_zero = reaches_one = True

    def eta(self, mean: Any) -> Any:
        return special.ndtri(mean)

    def mean(self, eta: Any) -> Any:
        return special.ndtr(eta)

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)

    def logs(self, eta: Floats) -> tuple[Any, Any, Any]:
        return special.log_ndtr(eta), special.log_ndtr(-eta), -(eta * eta + np.log(2 * np.pi)) / 2


class Cloglog(Link):
    """η = log(−log(1 − μ))."""

    name = "cloglog"
    reaches_zero = reaches_one = True

    def eta(self, mean: Any) -> Any:
        return np.log(-np.log1p(-mean))

    def mean(self, eta: Any) -> Any:
        return -np.expm1(-np.exp(eta))

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return np.exp(eta - np.exp(eta))

    def logs(self, eta: Floats) -> tuple[Any, Any, Any]:
        eta = np.clip(eta, -600, 30)  # Beyond these, μ is 0 or 1 and only rounding is left.
        hazard = np.exp(eta)
        return np.log(-np.expm1(-hazard)), -hazard, eta - hazard


class Cauchit(Link):
    """η is the standard Cauchy's quantile at μ."""

    name = "cauchit"
    reaches_zero = reaches_one = True

    def eta(self, mean: Any) -> Any:
        return np.tan(np.pi * (mean - 0.5))

    def mean(self, eta: Any) -> Any:
        return np.arctan2(1, -eta) / np.pi

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return 1 / (np.pi * (1 + eta * eta))

    def logs(self, eta: Floats) -> tuple[Any, Any, Any]:
        return np.log(self.mean(eta)), np.log(self.mean(-eta)), -np.log(np.pi * (1 + eta * eta))


class Inverse(Link):
    """η = 1/μ."""

    name = "inverse"
    signed = True
    mean_at_zero = np.inf

    def eta(self, mean: Any) -> Any:
        return 1 / mean

    def mean(self, eta: Any) -> Any:
        return 1 / eta

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return -mean * mean


class InverseSquared(Link):
    """η = 1/μ²."""

    name = "inverse_squared"
    mean_at_zero = np.inf

    def eta(self, mean: Any) -> Any:
        return 1 / (mean * mean)

    def mean(self, eta: Any) -> Any:
        return np.where(eta > 0, eta, np.nan) ** -0.5

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return -(mean**3) / 2


class Sqrt(Link):
    """η = √μ."""

    name = "sqrt"
    mean_at_zero = 0.0
    touches_zero = True

    def eta(self, mean: Any) -> Any:
        return np.sqrt(mean)

    def mean(self, eta: Any) -> Any:
        return np.where(eta > 0, eta, np.nan) ** 2

    def slope(self, eta: Floats, mean: Floats) -> Any:
        return 2 * eta
