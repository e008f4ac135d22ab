"""Newton's method with step halving."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.objective import Point

# Given a point, the step from it and the fall in deviance that the step promises.
StoppingRule = Callable[[Point, Floats, float], bool]

# An old information matrix serves for as long as each step shrinks the promise this much.
_FAST = 0.02


class NewtonResult(NamedTuple):
    """`step` is the next one, not taken. `root` is the inverse root at `point`, if known."""

    point: Point
    step: Floats
    converged: bool
    root: Floats | None = None


def maximise(
    point: Point,
    stop: StoppingRule,
    free: Ints | None = None,
    limit: int = 100,
    near: Floats | None = None,
) -> NewtonResult:
    """Raise the likelihood from a valid point, moving only the free columns.

    `near` is an information matrix close to the point's own, which saves computing that one.
    """
    root = None if near is None else inverse_root(near, free)
    promised, step = np.inf, np.zeros_like(point.beta)
    for taken in range(limit + 1):
        fresh = root is None or _promise(root, point) > _FAST * promised
        if fresh or root is None:
            root = inverse_root(point.information(), free)
        if root is None:
            break
        white = root @ point.gradient
        promised, step = float(white @ white), white @ root
        if stop(point, step, promised):
            return NewtonResult(point, step, True, root if fresh else None)
        better = _search(point, step) if taken < limit else None
        if better is None:
            break
        point = better
    return NewtonResult(point, step, False)


def _promise(root: Floats, point: Point) -> float:
    white = root @ point.gradient
    return float(white @ white)


def _search(point: Point, step: Floats) -> Point | None:
    """The first point along the step that is no worse. Far overshoots shrink faster."""
    for attempt in range(60):
        trial = point.objective.at(point.beta + step)
        if trial.deviance <= point.deviance + point.rounding:
            return trial
        step = step / (2 if attempt < 4 else 16)
    return None
