"""The function being optimised: a quadratic plus the exact deviance of some rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.design import Sweep
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.quadratic import Quadratic

# Like `map`. A thread pool's `map` spreads batches over cores without changing the result.
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# The relative rounding error of a long sum: some thousands of times a double's precision.
_ROUNDING = 1e-12


class BatchFit:
    """A batch evaluated at one β. The information costs most, so it waits until it is wanted."""

    def __init__(self, batch: Batch, beta: Floats, swept: Sweep | None = None) -> None:
        """Pass `swept` if the rows have already been evaluated at this β."""
        self.batch = batch
        self.beta = beta
        with_information = batch.folded and batch.fixed_information is None
        if swept is None:
            with np.errstate(all="ignore"):
                swept = batch.design.sweep(
                    batch.family, beta, batch.rows, batch.weight, with_information
                )
        self.eta = swept.eta
        self.likelihood = swept.likelihood
        self.gradient = swept.gradient
        self.deviance = swept.kernel_sum + batch.saturated
        self._bounding_sums = swept.bounding_sums
        self._information = swept.information if with_information else batch.fixed_information

    def quadratic(self) -> Quadratic:
        """The quadratic that stands in for the batch's deviance round this β."""
        if self._information is None:
            with np.errstate(all="ignore"):
                self._information = self.batch.design.gram(self.likelihood.weight)
        if self.batch.family.linear:
            self.batch.fixed_information = self._information
        return Quadratic(self.beta, self.deviance, self.gradient, self._information)

    def bounding_sums(self) -> Floats:
        return self.batch.bounding_sums() if self._bounding_sums is None else self._bounding_sums


@dataclass(frozen=True)
class Objective:
    """A deviance to minimise: the `prior` quadratic plus the exact deviance of the batches."""

    prior: Quadratic
    batches: Sequence[Batch]
    mapper: Mapper = map

    def at(self, beta: Floats) -> "Point":
        return Point(self, beta)


class Point:
    """The objective at one β. Its deviance is infinite where the family cannot take η."""

    def __init__(self, objective: Objective, beta: Floats, fits: Sequence[BatchFit] = ()) -> None:
        """Pass `fits` if the batches have already been evaluated at this β."""
        self.objective = objective
        self.beta = beta
        prior = objective.prior.at(beta)
        self.fits: list[BatchFit] = list(
            fits or objective.mapper(lambda batch: BatchFit(batch, beta), objective.batches)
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
        return _ROUNDING * (abs(self.objective.prior.deviance) + sum(sizes))

    def information(self) -> Floats:
        """The Fisher information here. It is worked out when first wanted, and cached."""
        if self._information is None:
            quadratics = self.objective.mapper(BatchFit.quadratic, self.fits)
            prior = self.objective.prior.information
            self._information = sum((each.information for each in quadratics), prior)
        return self._information
