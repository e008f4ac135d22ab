"""Newton's method with step halving."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.objective import Point

# Says whether to stop, given a point, the Newton step from it, and the fall in deviance that the
# step promises. That promise is the squared Newton decrement, g'J⁻¹g.
StoppingRule = Callable[[Point, Floats, float], bool]

# The information costs far more than the gradient, so an old one serves for as long as each step
# cuts the promise to this share. The figure is a judgement.
_FAST_CONVERGENCE = 0.02
# A step that makes things worse is halved a few times. After that it is a far overshoot, and
# shrinks faster.
_HALVINGS = 4
_FAST_SHRINKING = 16
_MOST_TRIALS = 60


class NewtonResult(NamedTuple):
    """Where Newton's method stopped."""

    point: Point
    step: Floats  # the next one, which was not taken
    converged: bool
    root: Floats | None = None  # `inverse_root` of the information at the point, if it is known

    @staticmethod
    def staying_at(point: Point) -> "NewtonResult":
        """The result of accepting a point without any search."""
        return NewtonResult(point, 0 * point.beta, converged=True)


def maximise(
    point: Point,
    stop: StoppingRule,
    free: Ints | None = None,
    limit: int = 100,
    near: Floats | None = None,
) -> NewtonResult:
    """Maximise the likelihood from a valid point, in `limit` steps that move the `free` columns.

    `near` is an information matrix close to the point's own, which saves computing that one.
    """
    root = None if near is None else inverse_root(near, free)
    promised = np.inf
    step = np.zeros_like(point.beta)
    for steps_taken in range(limit + 1):
        needs_new_root = root is None or _promise(root, point) > _FAST_CONVERGENCE * promised
        if needs_new_root:
            root = inverse_root(point.information(), free)
        if root is None:
            break
        whitened = root @ point.gradient
        promised = float(whitened @ whitened)
        step = whitened @ root
        if stop(point, step, promised):
            return NewtonResult(point, step, converged=True, root=root if needs_new_root else None)
        better = _line_search(point, step) if steps_taken < limit else None
        if better is None:
            break
        point = better
    return NewtonResult(point, step, converged=False)


def _promise(root: Floats, point: Point) -> float:
    whitened = root @ point.gradient
    return float(whitened @ whitened)


def _line_search(point: Point, step: Floats) -> Point | None:
    """The first point along the shrinking step that is no worse, or None if there is none."""
    for attempt in range(_MOST_TRIALS):
        trial = point.objective.at(point.beta + step)
        if trial.deviance <= point.deviance + point.rounding:
            return trial
        step = step / (2 if attempt < _HALVINGS else _FAST_SHRINKING)
    return None
