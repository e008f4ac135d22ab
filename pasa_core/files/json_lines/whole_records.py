"""JSON Lines as whole records, with missing markers turned into nulls."""

import math
from collections.abc import Iterator
from typing import Any

import msgspec
import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.names import leaves, pick
from pasa_core.files.json_lines.json_chunks import JsonChunk


def json_records(chunk: JsonChunk, missing: Markers) -> Iterator[pl.DataFrame]:
    """The chunk's records, in order."""
    frame = _read(chunk.data)
    if frame is not None and _is_tidy(frame, missing):
        yield frame
    else:
        lines = [msgspec.json.encode(_tidy(record, missing)) for record in chunk.objects()]
        yield from _uniform_runs(lines, 0, chunk)


def _read(data: bytes) -> pl.DataFrame | None:
    try:
        return pl.read_ndjson(data, infer_schema_length=None)
    except pl.exceptions.PolarsError:
        return None


def _uniform_runs(lines: list[bytes], start: int, chunk: JsonChunk) -> Iterator[pl.DataFrame]:
    """The lines as frames. A field has one type in a frame, so lines that clash are split up."""
    if (frame := _read(b"\n".join(lines))) is not None:
        yield frame
    elif half := len(lines) // 2:
        yield from _uniform_runs(lines[:half], start, chunk)
        yield from _uniform_runs(lines[half:], start + half, chunk)
    else:
        raise DataError(
            f"{chunk.place(start)}: a list mixes values of different types. "
            "The record cannot be read until that list has one type, or is removed."
        )


def _is_tidy(frame: pl.DataFrame, missing: Markers) -> bool:
    """Whether the frame has no marker and no padding, so that it can be given as it is."""
    for route, dtype in leaves(frame.schema):
        values = pick(frame, route)
        if dtype == pl.String and not missing.from_text(values).equals(values):
            return False
        if dtype.is_numeric() and not missing.from_numbers(values).equals(values):
            return False
    return True


def _tidy(value: Any, missing: Markers) -> Any:
    """A decoded value with its text trimmed and its markers made null."""
    if isinstance(value, dict):
        return {key: _tidy(inner, missing) for key, inner in value.items()}
    if isinstance(value, str):
        return None if value.strip() in missing.in_text else value.strip()
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    return None if not isinstance(value, bool) and value in missing.numbers else value
