"""The path of a model's coefficients: as records arrive or, under a window, as time passes."""

import time
from collections.abc import Sequence
from typing import TypeVar

import msgspec

from pasa_core.data.coding import make_coding
from pasa_core.formula.terms import term_name
from pasa_core.results.fields import ResultFields, fitted
from pasa_core.results.parts import Interval


class Band(msgspec.Struct):
    """One coefficient at one point of a path: its estimate and intervals."""

    estimate: float
    ci: Interval | None
    anytime_ci: Interval | None
    std_error: float | None = None  # Format 1 lacks it.


class PathPoint(msgspec.Struct):
    """The coefficients at one moment.

    `time` is when it was computed, and `end` is its window's. Both are seconds since 1970.
    """

    n: int
    time: float
    coefficients: dict[str, Band]
    end: int | None = None


AnyPathPoint = TypeVar("AnyPathPoint", bound=PathPoint)


def point_of(result: ResultFields) -> PathPoint:
    """A result as a point of its model's path, dated now."""
    bands = {
        c.term: Band(c.estimate, c.ci, c.anytime_ci, c.std_error)
        for c in result.coefficients
        if c.estimate is not None
    }
    return PathPoint(result.n, time.time(), bands, result.window.end if result.window else None)


def references_of(result: ResultFields) -> list[str]:
    """The reference level of each categorical factor."""
    predictor = fitted(result).predictor
    places = make_coding(predictor.layout, predictor.levels, predictor.centre).references
    return [levels[place] for levels, place in zip(predictor.levels, places, strict=True)]


def comparable(
    point: AnyPathPoint, result: ResultFields, actual: Sequence[str], wanted: Sequence[str]
) -> AnyPathPoint:
    """The point without the coefficients that change their meaning with the reference levels.

    It was fitted under the `actual` ones, and is compared with points under the `wanted` ones.
    `result` is any fit of the same model.
    """
    formula = result.model.parsed
    changed = {f for f, a, b in zip(formula.categorical, actual, wanted, strict=True) if a != b}
    if not changed:
        return point
    # A factor's reference level shapes the terms that hold it, and every margin of those.
    holding = [set(term) for term in formula.terms if changed & set(term)]
    unaffected = {
        term_name(term) for term in formula.terms if not any(set(term) <= each for each in holding)
    }
    predictor = fitted(result).predictor
    coding = make_coding(predictor.layout, predictor.levels, predictor.centre)
    unaffected_names = {
        name for name, term in zip(coding.names, coding.terms, strict=True) if term in unaffected
    }
    bands = {name: band for name, band in point.coefficients.items() if name in unaffected_names}
    return msgspec.structs.replace(point, coefficients=bands)
