"""Link functions, between the mean μ and the linear predictor η."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pasa_core.arrays import Floats

_Map = Callable[[Any], Any]


@dataclass(frozen=True)
class Link:
    """`mean` is NaN where η is outside the link's domain. `slope` is dμ/dη, given η and μ."""

    name: str
    eta: _Map
    mean: _Map
    slope: Callable[[Floats, Floats], Any]
    reaches_zero: bool = False  # μ tends to 0 as η tends to −∞
    reaches_one: bool = False  # μ tends to 1 as η tends to +∞


def _positive(eta: Floats) -> Floats:
    return np.where(eta > 0, eta, np.nan)


LINKS = {
    link.name: link
    for link in (
        Link("identity", np.positive, np.positive, lambda eta, mu: np.ones_like(mu)),
        Link("log", np.log, lambda eta: np.exp(np.maximum(eta, -200)), lambda eta, mu: mu, True),
        Link("logit", special.logit, special.expit, lambda eta, mu: mu * (1 - mu), True, True),
        Link(
            "probit",
            special.ndtri,
            special.ndtr,
            lambda eta, mu: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi),
            True,
            True,
        ),
        Link(
            "cloglog",
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: -np.expm1(-np.exp(eta)),
            lambda eta, mu: np.exp(eta - np.exp(eta)),
            True,
            True,
        ),
        Link("inverse", lambda mu: 1 / mu, lambda eta: 1 / eta, lambda eta, mu: -mu * mu),
        Link(
            "inverse_squared",
            lambda mu: 1 / (mu * mu),
            lambda eta: _positive(eta) ** -0.5,
            lambda eta, mu: -(mu**3) / 2,
        ),
        Link("sqrt", np.sqrt, lambda eta: _positive(eta) ** 2, lambda eta, mu: 2 * eta),
    )
}
