"""Arrays and rows as little-endian bytes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pasa_core.basics.framing import damaged
from pasa_core.data.layout import layout_of
from pasa_core.data.levels import Levels
from pasa_core.data.rows import Rows
from pasa_core.errors import TooManyColumnsError
from pasa_core.folding.plan import FoldPlan

_WHOLE = ("i1", "<i2", "<i4")


def to_bytes(array: Any, dtype: str = "<f8") -> bytes:
    return np.asarray(array, dtype).tobytes()


def to_array(data: bytes | memoryview, *shape: int, dtype: str = "<f8") -> Any:
    if len(data) != math.prod(shape) * np.dtype(dtype).itemsize:
        raise damaged("an array has the wrong size")
    return finite(np.frombuffer(data, dtype).reshape(shape))


def finite(array: Any) -> Any:
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise damaged("it holds a number that is not finite")
    return array


def narrowed(values: Any) -> bytes:
    """In the smallest type that keeps every bit, which the length then tells. Zeros take none."""
    bits = values.view(np.int64)
    if not bits.any():
        return b""
    with np.errstate(invalid="ignore"):
        for dtype in _WHOLE:
            if np.array_equal(values.astype(dtype).astype(np.float64).view(np.int64), bits):
                return to_bytes(values, dtype)
    return to_bytes(values)


def widened(variables: Sequence[bytes], count: int) -> Any:
    table = np.zeros((len(variables), count))
    types = {count * np.dtype(dtype).itemsize: dtype for dtype in _WHOLE}
    for row, data in zip(table, variables, strict=True):
        if data:
            row[:] = to_array(data, count, dtype=types.get(len(data), "<f8"))
    return table


def variable_count(plan: FoldPlan, weighted: bool) -> int:
    return 1 + weighted + bool(plan.formula.offsets) + len(plan.formula.numeric)


def checked(rows: Rows, plan: FoldPlan, counts: Sequence[int]) -> Rows:
    """The rows, if they are what the plan and the levels allow."""
    codes, within = rows.codes, rows.within
    if len(rows) and ((codes.min(axis=1) < 0) | (codes.max(axis=1) >= counts)).any():
        raise damaged("a row has an unknown level")
    if within is not None and not ((within.records >= 1) & (within.records < 2**53)).all():
        raise damaged("a cell holds no records")
    if rows.weight is not None and not (rows.weight > 0).all():
        raise damaged("a weight is not positive")
    return rows if plan.max_clusters else replace(rows, clusters=None)


def level_counts(plan: FoldPlan, levels: Levels) -> list[int]:
    counts = [len(names) for names in levels]
    if len(counts) != len(plan.formula.categorical):
        raise damaged("it does not match the formula")
    try:
        layout_of(plan.formula, tuple(counts)).check_width()
    except TooManyColumnsError as error:
        raise damaged("it has too many levels") from error
    return counts
