"""Each family's likelihood, as a function of the linear predictor η.

A family is one class, and `FAMILIES` lists them. A row's deviance is `kernel` + `saturated(y)`.
The second part is free of η, so it is computed once. The first is a kernel in the statistical
sense, and has nothing to do with the compiled kernels. Where it is not finite, it marks an η that
the family and link cannot take. kernels/likelihood.h has the same formulas in C.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from pasa_core.basics.arrays import TINY, Floats, Mask, weighted_sum
from pasa_core.basics.limits import MAX_MAGNITUDE
from pasa_core.glm import links
from pasa_core.kernels.columns import logs


class Likelihood(NamedTuple):
    """Per row, at unit dispersion: deviance kernel, score in η, and Fisher weight."""

    kernel: Floats
    score: Floats
    weight: Floats

    def times(self, prior: Floats | None) -> "Likelihood":
        """The likelihood of rows with these prior weights. None stands for weights of 1."""
        return self if prior is None else Likelihood(*(part * prior for part in self))


class Totals(NamedTuple):
    """What a log-likelihood needs: sums over all rows, with `constant` from `Family.constant`."""

    n: int
    weight: float
    deviance: float
    saturated: float
    constant: float


def _y_log_y(y: Floats) -> Floats:
    result: Floats = y * logs(np.maximum(y, TINY))
    return result


def _tabled(function: Callable[[Floats], Any], y: Floats) -> Any:
    """function(y), from a table if y holds small counts. A log costs as much as a row's fit."""
    largest = y.max(initial=0)
    if largest < len(y):
        counts = y.astype(np.intp)
        if np.array_equal(counts, y):
            return function(np.arange(largest + 1)).take(counts)
    return function(y)


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the outcome, together with a link."""

    link: links.Link
    shape: float = 0.0  # the family's own parameter, if it has one: θ, or the variance's power

    name: ClassVar[str]
    choices: ClassVar[tuple[type[links.Link], ...]]  # its links, the default first
    estimates_dispersion: ClassVar[bool] = True
    has_likelihood: ClassVar[bool] = True
    binary: ClassVar[bool] = False  # The mean is a probability.
    squared_loss: ClassVar[bool] = False  # The kernel is (y − μ)². Any other is linear in y.

    @abstractmethod
    def variance(self, mean: Floats) -> Any:
        """The outcome's variance at a dispersion of 1."""

    @abstractmethod
    def kernel(self, eta: Floats, mean: Floats, y: Floats) -> Any:
        """The part of each row's deviance that depends on η."""

    @abstractmethod
    def saturated(self, y: Floats) -> Floats:
        """The rest of each row's deviance, which comes from the saturated model."""

    @property
    def variance_kind(self) -> tuple[str, float]:
        """The name and parameter by which the compiled kernels know it, if they do."""
        return self.name, self.shape

    def accepts(self, y: Floats) -> Mask:
        """Which outcomes are in the family's range."""
        return y >= 0

    def constant(self, y: Floats, weight: Floats | None) -> float:
        """The rows' part in the log-likelihood that the deviance leaves out."""
        return 0.0

    def log_likelihood(self, totals: Totals) -> float:
        """The log-likelihood as R's `logLik` has it, if the family `has_likelihood`."""
        return totals.constant - (totals.deviance - totals.saturated) / 2

    def likelihood(self, eta: Floats, y: Floats) -> Likelihood:
        """Each row's deviance kernel, score and Fisher weight at η."""
        mean = self.link.mean(eta)
        if self.link.signed and not self.squared_loss:
            mean = np.where(mean > 0, mean, np.nan)
        response = self._response(eta, mean)
        weight = self.link.slope(eta, mean) * response
        return Likelihood(self.kernel(eta, mean, y), (y - mean) * response, weight)

    def response(self, eta: Floats) -> Floats:
        """How much the score rises with y: (dμ/dη)/variance."""
        return self._response(eta, self.link.mean(eta))

    def _response(self, eta: Floats, mean: Floats) -> Floats:
        response: Floats = self.link.slope(eta, mean) / self.variance(mean)
        return response

    @property
    def excess_curvature(self) -> float:
        """c, where a row's observed information is its Fisher weight plus c times its score.

        It is 0 for a canonical link, and where no such constant is known.
        """
        return 0.0

    @property
    def linear(self) -> bool:
        """Whether the log-likelihood is exactly quadratic."""
        return self.squared_loss and self.link.is_identity

    @property
    def mean_range(self) -> tuple[float, float]:
        """The lowest and highest means that the family and link allow."""
        return 0.0, np.inf

    @property
    def separable(self) -> bool:
        """Whether some outcomes are best fitted by an infinite η."""
        return self.link.reaches_zero

    @property
    def ends(self) -> tuple[float, float]:
        """The outcomes that are best fitted as η → −∞, and as η → +∞, where it is `separable`."""
        return 0.0, 1.0 if self.link.reaches_one else np.inf

    def bounds_eta(self, y: Floats) -> Floats:
        """Which outcomes bound η from below, and which from above, as two arrays of 0 and 1.

        An outcome bounds η on a side if its likelihood falls as η goes to infinity on that side.
        """
        return np.array([y != end for end in self.ends], np.float64)

    def safe_mean(self, mean: float, n: int) -> float:
        """A mean near the given one that every link can take."""
        return mean if mean > 0 else 0.5 / (n + 1)

    def typical_weight(self, mean: float) -> float:
        """Roughly the Fisher weight of an informative row, in data with this mean."""
        typical = np.array([mean])
        return float(self.likelihood(self.link.eta(typical), typical).weight[0])


class Gaussian(Family):
    """Constant variance."""

    name = "gaussian"
    choices = (links.Identity, links.Log, links.Inverse, links.Sqrt)
    squared_loss = True
    variance_kind = "constant", 0.0

    def variance(self, mean: Floats) -> Any:
        return 1.0

    def kernel(self, eta: Floats, mean: Floats, y: Floats) -> Any:
        return (y - mean) ** 2

    def saturated(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def accepts(self, y: Floats) -> Mask:
        return np.ones(len(y), dtype=bool)

    def constant(self, y: Floats, weight: Floats | None) -> float:
        return 0.0 if weight is None else float(np.log(weight).sum())

    def log_likelihood(self, totals: Totals) -> float:
        variance = totals.deviance / totals.n
        return float(totals.constant - totals.n * (np.log(2 * np.pi * variance) + 1)) / 2

    @property
    def mean_range(self) -> tuple[float, float]:
        return (-np.inf if self.link.signed else 0.0), np.inf

    @property
    def separable(self) -> bool:
        return False

    def safe_mean(self, mean: float, n: int) -> float:
        if self.linear:
            return mean
        if mean == 0:
            return 1.0
        return mean if self.link.signed else abs(mean)


class Binomial(Family):
    """Variance μ(1 − μ). The outcome is a share of successes, and its weight is the trials."""

    name = "binomial"
    choices = (links.Logit, links.Probit, links.Cloglog, links.Cauchit, links.Log, links.Identity)
    estimates_dispersion = False
    binary = True
    variance_kind = "binomial", 0.0

    def variance(self, mean: Floats) -> Any:
        return mean * (1 - mean)

    def kernel(self, eta: Floats, mean: Floats, y: Floats) -> Any:
        return self.likelihood(eta, y).kernel

    def likelihood(self, eta: Floats, y: Floats) -> Likelihood:
        """The same as `Family.likelihood`, but in logs, since far out μ rounds to 0 or 1."""
        log_mean, log_rest, log_slope = self.link.logs(eta)
        up = np.exp(log_slope - log_mean)  # a success's score
        down = np.exp(log_slope - log_rest)  # minus a failure's
        kernel = -2 * (y * log_mean + (1 - y) * log_rest)
        return Likelihood(kernel, y * up - (1 - y) * down, up * down)

    def response(self, eta: Floats) -> Floats:
        log_mean, log_rest, log_slope = self.link.logs(eta)
        return np.asarray(np.exp(log_slope - log_mean) + np.exp(log_slope - log_rest))

    def saturated(self, y: Floats) -> Floats:
        rest = 1 - y
        if y @ rest == 0:  # Every outcome is 0 or 1.
            return np.zeros_like(y)
        return 2 * (_y_log_y(y) + _y_log_y(rest))

    def accepts(self, y: Floats) -> Mask:
        return (y >= 0) & (y <= 1)

    def constant(self, y: Floats, weight: Floats | None) -> float:
        """Σ log (trials choose successes)."""
        if y @ (1 - y) == 0:  # Every outcome is 0 or 1.
            return 0.0
        trials = 1.0 if weight is None else weight
        ways = special.betaln(trials * y + 1, trials * (1 - y) + 1) + np.log1p(trials)
        return -float(ways.sum())

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def safe_mean(self, mean: float, n: int) -> float:
        return (n * mean + 0.5) / (n + 1)

    def typical_weight(self, mean: float) -> float:
        return 1.0 if self.separable else super().typical_weight(mean)


class QuasiBinomial(Binomial):
    """The binomial's variance, times a dispersion that is estimated."""

    name = "quasibinomial"
    estimates_dispersion = True
    has_likelihood = False


class NegativeBinomial(Family):
    """Variance μ + μ²/θ."""

    name = "negative_binomial"
    choices = (links.Log, links.Identity, links.Sqrt)
    estimates_dispersion = False

    def variance(self, mean: Floats) -> Any:
        return mean + mean * mean / self.shape

    def kernel(self, eta: Floats, mean: Floats, y: Floats) -> Any:
        theta = self.shape
        return 2 * ((y + theta) * np.log1p(mean / theta) - y * self.link.log_mean(eta, mean))

    def saturated(self, y: Floats) -> Floats:
        theta = self.shape
        each: Floats = _tabled(lambda k: 2 * (_y_log_y(k) - (k + theta) * np.log1p(k / theta)), y)
        return each

    def constant(self, y: Floats, weight: Floats | None) -> float:
        theta = self.shape
        each = _tabled(lambda k: special.betaln(theta, k + 1) + np.log(theta + k), y)
        return -weighted_sum(each + y * np.log(theta), weight)


class Tweedie(Family):
    """Variance μ^power, for a power of 1 or more."""

    name = "tweedie"
    choices: ClassVar[tuple[type[links.Link], ...]] = (
        links.Log,
        links.Identity,
        links.Inverse,
        links.Sqrt,
    )
    has_likelihood = False

    @property
    def power(self) -> float:
        return self.shape

    @property
    def variance_kind(self) -> tuple[str, float]:
        return "power", self.power

    @property
    def excess_curvature(self) -> float:
        return self.power - 1 if self.link.is_log else 0.0

    def variance(self, mean: Floats) -> Any:
        return mean**self.power

    def _response(self, eta: Floats, mean: Floats) -> Floats:
        # Under the log link a power cancels, which keeps a tiny mean's variance from underflowing.
        return mean ** (1 - self.power) if self.link.is_log else super()._response(eta, mean)

    def kernel(self, eta: Floats, mean: Floats, y: Floats) -> Any:
        p = self.power
        if p == 1:
            return 2 * (mean - y * self.link.log_mean(eta, mean))
        if p == 2:
            return 2 * (y / mean + self.link.log_mean(eta, mean))
        return 2 * mean ** (1 - p) * (mean / (2 - p) - y / (1 - p))

    def saturated(self, y: Floats) -> Floats:
        p = self.power
        if p == 1:
            return np.asarray(_tabled(lambda k: 2 * (_y_log_y(k) - k), y))
        if p == 2:
            return np.asarray(-2 * (1 + logs(y)))
        return 2 * y ** (2 - p) / ((1 - p) * (2 - p))

    def accepts(self, y: Floats) -> Mask:
        if self.power < 2:
            return y >= 0
        if self.power == 2:
            return y > 0
        # The deviance holds y^(2 − power), whose sums must not overflow.
        return np.asarray((y > 0) & (y >= MAX_MAGNITUDE ** (-3 / (self.power - 2))))

    @property
    def separable(self) -> bool:
        return self.power < 2 and self.link.reaches_zero


class NormalTweedie(Gaussian):
    """Power 0, where the outcome may be any number."""

    name = Tweedie.name
    has_likelihood = False


class QuasiPoisson(Tweedie):
    """Variance μ, times a dispersion that is estimated."""

    name = "quasipoisson"
    choices = (links.Log, links.Identity, links.Sqrt)
    power = 1


class Poisson(QuasiPoisson):
    """Variance μ."""

    name = "poisson"
    estimates_dispersion = False
    has_likelihood = True

    def constant(self, y: Floats, weight: Floats | None) -> float:
        return -weighted_sum(_tabled(lambda k: special.gammaln(k + 1), y), weight)


class Gamma(Tweedie):
    """Variance μ²."""

    name = "gamma"
    choices = (links.Inverse, links.Log, links.Identity, links.Sqrt)
    has_likelihood = True
    power = 2

    def log_likelihood(self, totals: Totals) -> float:
        shape = np.divide(totals.weight, totals.deviance)
        each = shape * np.log(shape) - special.gammaln(shape) - shape + 0.5
        return float(totals.weight * each + totals.saturated / 2)


class InverseGaussian(Tweedie):
    """Variance μ³."""

    name = "inverse_gaussian"
    choices = (links.InverseSquared, links.Inverse, links.Log, links.Identity, links.Sqrt)
    has_likelihood = True
    power = 3

    def constant(self, y: Floats, weight: Floats | None) -> float:
        return -1.5 * weighted_sum(logs(y), weight)

    def log_likelihood(self, totals: Totals) -> float:
        each = np.log(2 * np.pi * totals.deviance / totals.weight) + 1
        return float(totals.constant - totals.weight * each / 2)


_EVERY: tuple[type[Family], ...] = (
    Gaussian,
    Binomial,
    QuasiBinomial,
    Poisson,
    QuasiPoisson,
    NegativeBinomial,
    Gamma,
    InverseGaussian,
    Tweedie,
)
FAMILIES = {family.name: family for family in _EVERY}
LINKS = {link.name: link() for family in _EVERY for link in family.choices}
FAMILY_LINKS = {family.name: tuple(link.name for link in family.choices) for family in _EVERY}


def make_family(name: str, link: str, theta: float | None, power: float | None) -> Family:
    """The family and link of these names, which must already have been checked."""
    family = NormalTweedie if power == 0 else FAMILIES[name]
    return family(LINKS[link], theta or power or 0.0)
