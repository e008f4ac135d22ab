"""Write arrays as little-endian bytes, and check the arrays and rows that are read back."""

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

_INTEGER_TYPES = ("i1", "<i2", "<i4")


def to_bytes(array: Any, dtype: str = "<f8") -> bytes:
    return np.asarray(array, dtype).tobytes()


def to_array(data: bytes | memoryview, *shape: int, dtype: str = "<f8") -> Any:
    """The read-only array that `to_bytes` wrote, if it has this shape and is finite."""
    if len(data) != math.prod(shape) * np.dtype(dtype).itemsize:
        raise damaged("an array has the wrong size")
    return finite(np.frombuffer(data, dtype).reshape(shape))


def finite(array: Any) -> Any:
    """The array, if all its numbers are finite."""
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise damaged("it holds a number that is not finite")
    return array


def pack_column(values: Any) -> bytes:
    """A column of doubles in the smallest type that keeps every bit. All zeros take no bytes."""
    bits = values.view(np.int64)
    if not bits.any():
        return b""
    with np.errstate(invalid="ignore"):
        for dtype in _INTEGER_TYPES:
            if np.array_equal(values.astype(dtype).astype(np.float64).view(np.int64), bits):
                return to_bytes(values, dtype)
    return to_bytes(values)


def unpack_columns(packed: Sequence[bytes], count: int) -> Any:
    """The columns of `count` values that `pack_column` wrote. Each one's length tells its type."""
    columns = np.zeros((len(packed), count))
    type_by_length = {count * np.dtype(dtype).itemsize: dtype for dtype in _INTEGER_TYPES}
    for column, data in zip(columns, packed, strict=True):
        if data:
            column[:] = to_array(data, count, dtype=type_by_length.get(len(data), "<f8"))
    return columns


def column_count(plan: FoldPlan, weighted: bool) -> int:
    """How many `Rows.columns` there are: the outcome, any weight and offset, and the numbers."""
    return 1 + weighted + bool(plan.formula.offsets) + len(plan.formula.numeric)


def checked(rows: Rows, plan: FoldPlan, counts: Sequence[int]) -> Rows:
    """The rows, if they are what the plan and the levels allow."""
    codes = rows.codes
    within = rows.within
    if len(rows) and ((codes.min(axis=1) < 0) | (codes.max(axis=1) >= counts)).any():
        raise damaged("a row has an unknown level")
    if within is not None and not ((within.records >= 1) & (within.records < 2**53)).all():
        raise damaged("a cell holds no records")
    if rows.weight is not None and not (rows.weight > 0).all():
        raise damaged("a weight is not positive")
    return rows if plan.max_clusters else replace(rows, clusters=None)


def level_counts(plan: FoldPlan, levels: Levels) -> list[int]:
    """How many levels each factor has, if the stored levels suit the plan."""
    counts = [len(names) for names in levels]
    if len(counts) != len(plan.formula.categorical):
        raise damaged("it does not match the formula")
    try:
        layout_of(plan.formula, tuple(counts)).check_width()
    except TooManyColumnsError as error:
        raise damaged("it has too many levels") from error
    return counts
