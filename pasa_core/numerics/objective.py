"""The function being optimised: a quadratic plus the exact deviance of some rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.data.design import Design
from pasa_core.data.rows import Rows
from pasa_core.families import Family, Likelihood
from pasa_core.numerics.quadratic import Quadratic

# Like `map`. A thread pool's `map` spreads batches over cores without changing the result.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def weighted_sum(values: Floats, weight: Floats | None) -> float:
    return float(values.sum() if weight is None else values @ weight)


@dataclass
class Batch:
    """Rows with their design. `weight` is what each row counts for: None is 1."""

    family: Family
    rows: Rows
    design: Design
    weight: Floats | None
    _fixed_information: Floats | None = None

    def __post_init__(self) -> None:
        self.saturated = weighted_sum(self.family.saturated(self.rows.y), self.weight)

    def times(self, factor: Floats) -> "Batch":
        weight = factor if self.weight is None else factor * self.weight
        return replace(self, weight=weight, _fixed_information=None)

    def eta(self, beta: Floats) -> Floats:
        eta, offset = self.design.times(beta), self.rows.offset
        return eta if offset is None else eta + offset

    def likelihood(self, eta: Floats) -> Likelihood:
        unit = self.family.likelihood(eta, self.rows.y)
        return unit if self.weight is None else Likelihood(*(part * self.weight for part in unit))

    def information(self, likelihood: Likelihood) -> Floats:
        if not self.family.linear:
            return self.design.gram(likelihood.weight)
        if self._fixed_information is None:
            self._fixed_information = self.design.gram(self.weight)
        return self._fixed_information


class BatchFit:
    """A batch evaluated at one β. The information costs most, so it waits until it is wanted."""

    def __init__(self, batch: Batch, beta: Floats) -> None:
        self.batch, self.beta = batch, beta
        with np.errstate(all="ignore"):
            self.eta = batch.eta(beta)
            self.likelihood = batch.likelihood(self.eta)
            self.deviance = float(self.likelihood.kernel.sum()) + batch.saturated
            self.gradient = batch.design.cross(self.likelihood.score)
        self._quadratic: Quadratic | None = None

    def quadratic(self) -> Quadratic:
        if self._quadratic is None:
            with np.errstate(all="ignore"):
                information = self.batch.information(self.likelihood)
            self._quadratic = Quadratic(self.beta, self.deviance, self.gradient, information)
        return self._quadratic


@dataclass(frozen=True)
class Objective:
    prior: Quadratic
    batches: Sequence[Batch]
    mapper: Mapper = map

    def at(self, beta: Floats) -> "Point":
        return Point(self, beta)


class Point:
    """The objective at one β. Its deviance is infinite where the family cannot take η."""

    def __init__(self, objective: Objective, beta: Floats) -> None:
        self.objective, self.beta = objective, beta
        prior = objective.prior.at(beta)
        self.fits: list[BatchFit] = list(
            objective.mapper(lambda batch: BatchFit(batch, beta), objective.batches)
        )
        self.gradient: Floats = sum((fit.gradient for fit in self.fits), prior.gradient)
        self.deviance = sum((fit.deviance for fit in self.fits), prior.deviance)
        if not np.isfinite(self.deviance + self.gradient.sum()):
            self.deviance = np.inf
        self._information: Floats | None = None

    @property
    def valid(self) -> bool:
        return self.deviance < np.inf

    @property
    def rounding(self) -> float:
        """A change of deviance that rounding could explain."""
        sizes = (abs(fit.deviance) + 2 * abs(fit.batch.saturated) for fit in self.fits)
        return 1e-12 * (abs(self.objective.prior.deviance) + sum(sizes))

    def information(self) -> Floats:
        if self._information is None:
            quadratics = self.objective.mapper(BatchFit.quadratic, self.fits)
            prior = self.objective.prior.information
            self._information = sum((each.information for each in quadratics), prior)
        return self._information
