"""The path of a model's coefficients: as records arrive or, under a window, as time passes."""

import time

import msgspec

from pasa_core.results.fields import ResultFields
from pasa_core.results.parts import Interval


class Band(msgspec.Struct):
    estimate: float
    ci: Interval | None
    anytime_ci: Interval | None
    std_error: float | None = None  # Format 1 lacks it.


class PathPoint(msgspec.Struct):
    """`time` is when it was computed, and `end` is its window's. Both are seconds since 1970."""

    n: int
    time: float
    coefficients: dict[str, Band]
    end: int | None = None


def point_of(result: ResultFields) -> PathPoint:
    bands = {
        c.term: Band(c.estimate, c.ci, c.anytime_ci, c.std_error)
        for c in result.coefficients
        if c.estimate is not None
    }
    return PathPoint(result.n, time.time(), bands, result.window.end if result.window else None)
