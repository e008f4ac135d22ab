"""A block's stored form. The head changes with every record, the body once a batch."""

import math
from typing import Annotated, Any

import msgspec
import numpy as np

from pasa_core.arrays import Floats
from pasa_core.data.layout import layout_of
from pasa_core.data.levels import Levels
from pasa_core.data.rows import Rows
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.sample import Drawn, Sample
from pasa_core.folding.summary import Summary
from pasa_core.formula import Formula
from pasa_core.framing import damaged
from pasa_core.model import Model
from pasa_core.numerics.quadratic import Quadratic

Count = Annotated[int, msgspec.Meta(ge=0)]


class StoredRows(msgspec.Struct):
    count: Count
    values: bytes
    codes: bytes


class StoredSample(msgspec.Struct):
    rows: StoredRows
    marks: bytes
    threshold: float


class StoredSummary(msgspec.Struct):
    level_counts: list[Annotated[int, msgspec.Meta(ge=1)]]
    n: Annotated[int, msgspec.Meta(ge=1)]
    scalars: bytes  # the outcomes' weight, mean, spread and saturated part; deviance; Pearson sum
    centre: bytes
    vectors: bytes  # point, gradient, guess, reach and the two sides
    information: bytes
    meat: bytes | None
    sample: StoredSample | None


class Head(msgspec.Struct):
    fingerprint: str
    partition: Annotated[int, msgspec.Meta(ge=0, lt=2**31)]
    levels: list[list[str]]
    skipped: dict[str, Count]
    tail: StoredRows | None
    body_checksum: int


def _bytes(array: Any, dtype: str = "<f8") -> bytes:
    return np.asarray(array, dtype).tobytes()


def _array(data: bytes, *shape: int, dtype: str = "<f8") -> Floats:
    if len(data) != math.prod(shape) * np.dtype(dtype).itemsize:
        raise damaged("an array has the wrong size")
    array = np.frombuffer(data, dtype).reshape(shape)
    if not np.isfinite(array).all():
        raise damaged("it holds a number that is not finite")
    return array


def store_rows(rows: Rows) -> StoredRows:
    return StoredRows(len(rows), _bytes(rows.values), _bytes(rows.codes, "<i2"))


def load_rows(stored: StoredRows, model: Model, formula: Formula, counts: list[int]) -> Rows:
    weighted, has_offset = bool(model.weights), bool(formula.offsets)
    values = _array(stored.values, 1 + weighted + has_offset + len(formula.numeric), stored.count)
    codes: Any = _array(stored.codes, len(counts), stored.count, dtype="<i2")
    if stored.count and ((codes.min(axis=1) < 0) | (codes.max(axis=1) >= counts)).any():
        raise damaged("a row has an unknown level")
    return Rows(values, codes, weighted, has_offset)


def store_summary(summary: Summary) -> StoredSummary:
    quadratic, seen, drawn = summary.quadratic, summary.outcomes, summary.sample.drawn()
    scalars = [seen.weight, seen.mean, seen.spread, seen.saturated]
    vectors = [quadratic.point, quadratic.gradient, summary.guess, summary.reach, *summary.sides]
    sample = None
    if drawn is not None:
        sample = StoredSample(store_rows(drawn.rows), _bytes(drawn.marks), drawn.threshold)
    return StoredSummary(
        list(summary.layout.counts),
        seen.n,
        _bytes([*scalars, quadratic.deviance, summary.pearson]),
        _bytes(summary.centre),
        _bytes(vectors),
        _bytes(quadratic.information),
        None if summary.meat is None else _bytes(summary.meat),
        sample,
    )


def load_summary(stored: StoredSummary, model: Model, formula: Formula, levels: Levels) -> Summary:
    counts = stored.level_counts
    if len(counts) != len(formula.categorical) or any(
        count > len(names) for count, names in zip(counts, levels, strict=False)
    ):
        raise damaged("its levels do not match its columns")
    if (stored.meat is None, stored.sample is None) != (not model.robust, not model.rows_sampled):
        raise damaged("a part is missing")
    layout = layout_of(formula, tuple(counts))
    width = layout.width
    weight, mean, spread, saturated, deviance, pearson = _array(stored.scalars, 6).tolist()
    if weight <= 0:
        raise damaged("its total weight is not positive")
    point, gradient, guess, reach, *sides = _array(stored.vectors, 6, width)
    return Summary(
        layout,
        _array(stored.centre, layout.dense_width),
        Quadratic(point, deviance, gradient, _array(stored.information, width, width)),
        guess,
        reach,
        np.array(sides),
        pearson,
        None if stored.meat is None else _array(stored.meat, width, width),
        Outcomes(stored.n, weight, mean, spread, saturated),
        Sample(model.rows_sampled, _load_sample(stored.sample, model, formula, counts)),
    )


def _load_sample(
    stored: StoredSample | None, model: Model, formula: Formula, counts: list[int]
) -> Drawn | None:
    if stored is None:
        return None
    marks = _array(stored.marks, 3, stored.rows.count)
    if not (0 <= stored.threshold < np.inf and (marks[1:] > 0).all()):
        raise damaged("its sample has no valid priorities")
    return Drawn(load_rows(stored.rows, model, formula, counts), marks, stored.threshold)
