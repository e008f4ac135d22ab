"""The rows that an average runs over, and what it comes to."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.design import Design
from pasa_core.data.levels import positions
from pasa_core.data.predictor import Predictor
from pasa_core.data.prepare import Prepared
from pasa_core.data.rows import Rows
from pasa_core.model import Model
from pasa_core.native.design import make_design


class NoAverageError(Exception):
    """An average cannot be had. It is always caught, and its text becomes an effect's note."""


@dataclass(frozen=True)
class Fit:
    """The estimate, and the directions along which the data say nothing."""

    model: Model
    predictor: Predictor
    aliases: Floats
    separating_directions: Floats

    def population(self, rows: Rows) -> "Population":
        predictor = self.predictor
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        return Population(rows, make_design(predictor.layout, rows, predictor.centre), weight)


@dataclass(frozen=True)
class Population:
    """Rows to average over. `weight` is each one's prior weight, times the rows it stands for."""

    rows: Rows
    design: Design
    weight: Floats

    def eta(self, beta: Floats) -> Floats:
        eta = self.design.times(beta)
        offset = self.rows.offset
        return eta if offset is None else eta + offset


class Values(NamedTuple):
    """A quantity at each row, and the gradient in β of its weighted sum."""

    each: Floats
    gradient: Floats


@dataclass(frozen=True)
class Average:
    """A weighted mean over the rows, with its gradient in β for the delta method.

    `errors` has a term for each sampled row. Their squares add up to the variance that sampling
    adds, in this average and in any linear combination with others.
    """

    value: float
    gradient: Floats
    weight: float
    errors: Floats

    @staticmethod
    def exact(total: float, gradient: Floats, weight: float) -> "Average":
        return Average(total / weight, gradient / weight, weight, np.zeros(0))

    @staticmethod
    def of(values: Values, over: Population) -> "Average":
        weight = over.weight
        return Average.exact(float(values.each @ weight), values.gradient, float(weight.sum()))

    def pooled(self, other: "Average") -> "Average":
        """The average over two sets of rows, from an exact one over each."""
        weight = self.weight + other.weight
        share = other.weight / weight
        value = self.value + share * (other.value - self.value)
        gradient = self.gradient + share * (other.gradient - self.gradient)
        return replace(self, value=value, gradient=gradient, weight=weight)

    def __sub__(self, other: "Average") -> "Average":
        gradient = self.gradient - other.gradient
        errors = self.errors - other.errors
        return Average(self.value - other.value, gradient, self.weight, errors)

    def log(self) -> "Average":
        value = self.value
        return Average(np.log(value), self.gradient / value, self.weight, self.errors / value)


def in_fitted_levels(prepared: Prepared, predictor: Predictor) -> Rows:
    """The rows with their levels numbered as in a fit. A level that it never saw gets number 0."""
    maps = [positions(*pair) for pair in zip(prepared.levels, predictor.levels, strict=True)]
    return prepared.rows.recoded([np.maximum(places, 0) for places in maps])
