"""The names of columns: matching one that a user typed, and the dotted names of nested fields."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from pasa_core.errors import DataError, suggest

Route = tuple[str, ...]  # the keys that lead to a field


def normalized(name: str) -> str:
    """The name without differences of letter case, Unicode form or spacing."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def matches(name: str, names: Sequence[str]) -> list[str]:
    """The columns spelled exactly so, or else those that differ only as `normalized` allows."""
    exact = [column for column in names if column == name]
    return exact or [column for column in names if normalized(column) == normalized(name)]


def resolve(name: str, names: Sequence[str], label: str) -> str:
    """The one column that `name` means."""
    candidates = matches(name, names)
    if not candidates and name.lower() == "not":
        # The parser reads `not -x` as a column minus x, since a column may be named so.
        raise DataError(
            f"{label} has no column {name!r}. To negate a test that starts with a sign, put the "
            f"test in brackets: not (...), as in not (-x > 0). {suggest(name, names)}"
        )
    if not candidates:
        raise DataError(f"{label} has no column {name!r}. {suggest(name, names)}")
    if len(candidates) > 1:
        listed = ", ".join(map(repr, candidates))
        raise DataError(
            f"{label} has {len(candidates)} columns that {name!r} could mean: {listed}. Rename one."
        )
    return candidates[0]


def dotted(route: Route) -> str:
    return ".".join(key.strip() for key in route)


def pick(frame: pl.DataFrame, route: Route) -> pl.Series:
    """The field that the route leads to, under its dotted name."""
    values = frame.get_column(route[0])
    for key in route[1:]:
        values = values.struct.field(key)
    return values.alias(dotted(route))


def leaves(schema: Mapping[str, Any], above: Route = ()) -> Iterator[tuple[Route, pl.DataType]]:
    """The route and type of every field that is not itself a struct."""
    for name, dtype in schema.items():
        if isinstance(dtype, pl.Struct):
            yield from leaves(dtype.to_schema(), (*above, name))
        else:
            yield (*above, name), dtype


def record_routes(record: dict[str, Any], above: Route = ()) -> Iterator[Route]:
    """The route of every value in a decoded JSON object."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from record_routes(value, (*above, key))
        else:
            yield (*above, key)


def nested_schema(dtypes: Mapping[Route, pl.DataType]) -> dict[str, pl.DataType]:
    """The schema that has just these fields."""
    schema: dict[str, pl.DataType] = {}
    for key in dict.fromkeys(route[0] for route in dtypes):
        inner = {route[1:]: dtype for route, dtype in dtypes.items() if route[0] == key}
        schema[key] = inner[()] if () in inner else pl.Struct(nested_schema(inner))
    return schema
