"""How fast a numeric factor changes with one of its fields, at each stored row."""

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.columns import Labels, Numbers, Texts
from pasa_core.data.evaluation import Evaluator
from pasa_core.data.fields import BatchFields
from pasa_core.formula import Factor
from pasa_core.formula.bases import BASES
from pasa_core.model import Model

# The first step, as a share of the field's spread: near the cube root of a double's precision.
_STEP = 1e-5
# A step serves a row when doubling it changes the slope by less than this share.
_AGREES = 1e-5
# Otherwise it shrinks, as log(x) needs near 0 and a kink needs beside it.
_SHRINKS = 30
_TRIES = 8


class _RawColumns:
    """Stored numbers, in the shape that a formula's evaluator reads.

    A factor that reads anything but numbers has no slope.
    """

    def __init__(self, values: dict[str, Floats]) -> None:
        self._values = values
        self.size = len(next(iter(values.values())))

    def numbers(self, name: str) -> Numbers:
        return Numbers(self._values[name])

    def labels(self, name: str) -> Labels:
        raise TypeError(f"{name} is stored as a number.")

    def texts(self, name: str) -> Texts:
        raise TypeError(f"{name} is stored as a number.")


def _computed(model: Model, factor: Factor, raw: dict[str, Floats]) -> Floats:
    evaluator = Evaluator(BatchFields(model, _RawColumns(raw)))
    if factor.node.is_call(*BASES):
        column: Floats = evaluator.columns(factor.node)[factor.part or 0]
        return column
    return evaluator.numbers(factor.node)


def _central(model: Model, factor: Factor, name: str, raw: dict[str, Floats], h: Floats) -> Floats:
    """The central difference of a factor in one field, with the step h."""
    above = raw[name] + h
    below = raw[name] - h
    high, low = (_computed(model, factor, {**raw, name: x}) for x in (above, below))
    return (high - low) / (above - below)


def derivative(model: Model, factor: Factor, name: str, raw: dict[str, Floats]) -> Floats:
    """A factor's derivative in one field, at each row of `raw`.

    It is NaN where the factor jumps, or its slope is infinite.
    """
    x = raw[name]
    if factor.column is not None:
        return np.ones(len(x))
    spread = float(np.std(x)) or abs(float(x[0])) or 1.0
    step = np.maximum(_STEP * spread, 4 * np.spacing(np.abs(x)))
    slopes = np.full(len(x), np.nan)
    pending = np.arange(len(x))
    floor = None
    for _ in range(_TRIES):
        values_pending = {field: values[pending] for field, values in raw.items()}
        near, far = (
            _central(model, factor, name, values_pending, k * step[pending]) for k in (1, 2)
        )
        if floor is None:  # Where a slope passes through 0, only its usual size can judge it.
            sizes = np.abs(near[np.isfinite(near) & (near != 0)])
            floor = float(np.median(sizes)) if len(sizes) else 0.0
        agrees = np.abs(near - far) <= _AGREES * np.maximum(np.abs(near), floor)
        slopes[pending[agrees]] = near[agrees]
        pending = pending[~agrees]
        if not len(pending):
            break
        step /= _SHRINKS
    return slopes
