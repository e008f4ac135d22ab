"""Tables in memory: pandas, polars, Arrow, a dict of columns or a list of records.

A column is converted only when it is wanted, and numeric arrays are shared, not copied.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.nesting import Route, leaves, pick, record_routes
from pasa_core.files.options import ReadOptions
from pasa_core.files.reader import Reader
from pasa_core.files.typed.parquet import LazyReader
from pasa_core.files.typed.typed_reader import TypedReader

_SLICE_ROWS = 1 << 18  # Slices are views, so they can be long.
LABEL = "The table"
Loader = Callable[[], pl.Series]


class MemoryReader(TypedReader):
    def __init__(
        self, loaders: Mapping[str, Loader], routes: Sequence[Route], missing: Markers
    ) -> None:
        super().__init__(LABEL, routes, 1, missing)
        self._loaders = {key: cache(load) for key, load in loaders.items()}

    def dtype(self, column: str) -> pl.DataType:
        route = self.routes[column]
        return pick(self._loaders[route[0]]().to_frame(route[0]), route).dtype

    def frames(self, keys: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        columns = [self._loaders[key]().alias(key) for key in keys]
        if len({len(column) for column in columns}) > 1:
            lengths = ", ".join(f"{column.name!r} has {len(column)}" for column in columns)
            raise DataError(f"The columns differ in length: {lengths}.")
        whole = pl.DataFrame(columns)
        for start in range(0, whole.height, _SLICE_ROWS):
            yield whole.slice(start, _SLICE_ROWS), min((start + _SLICE_ROWS) / whole.height, 1.0)


def open_memory(data: Any, options: ReadOptions) -> Reader:
    """The reader that reads an in-memory table."""
    missing = Markers(options, defaults=False)
    if isinstance(data, pl.LazyFrame):
        return LazyReader(data, LABEL, 1, missing)
    if _library(data) == "pyarrow" and hasattr(data, "column_names"):
        data = pl.from_arrow(data, rechunk=False)
    if isinstance(data, pl.DataFrame):
        loaders: dict[str, Loader] = {key: partial(data.get_column, key) for key in data.columns}
        return MemoryReader(loaders, [route for route, _ in leaves(data.schema)], missing)
    if isinstance(data, Mapping) or (_library(data) == "pandas" and hasattr(data, "columns")):
        items = [(str(key), values) for key, values in data.items()]
        loaders = {key: partial(_series, key, values) for key, values in items}
        return MemoryReader(loaders, [(key,) for key, _ in items], missing)
    if isinstance(data, list | tuple) and all(isinstance(record, Mapping) for record in data):
        routes = list(dict.fromkeys(r for record in data for r in record_routes(record)))
        loaders = {route[0]: partial(_from_records, data, route[0]) for route in routes}
        return MemoryReader(loaders, routes, missing)
    raise DataError(
        f"Data of type {type(data).__name__} cannot be read. Give a path, a list of paths, a "
        "pandas, polars or Arrow table, a dict of columns or a list of dicts."
    )


def _library(value: object) -> str | None:
    """pandas or pyarrow, if the value's class comes from one. Neither needs importing."""
    packages = (base.__module__.partition(".")[0] for base in type(value).__mro__)
    return next((package for package in packages if package in ("pandas", "pyarrow")), None)


def _series(name: str, values: Any) -> pl.Series:
    if isinstance(values, pl.Series):
        return values
    if _library(values) == "pyarrow":
        return pl.Series(values)
    if _library(values) == "pandas":
        return _from_pandas(name, getattr(values, "array", values))
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return _from_numpy(values)
    if isinstance(values, Sequence) and not isinstance(values, str | bytes):
        return _from_objects(list(values))
    raise DataError(f"Column {name!r} must be a list or a one-dimensional array.")


def _from_pandas(name: str, array: Any) -> pl.Series:
    if hasattr(array, "categories"):
        labels = _series(name, array.categories).cast(pl.String)
        levels = labels.cast(pl.Enum(labels.unique(maintain_order=True)))
        return levels.gather(pl.Series(array.codes).replace(-1, None))
    if type(array).__name__.startswith("Arrow"):
        return pl.Series(array.__arrow_array__())
    if array.dtype.kind in "mM":
        return _from_numpy(array.to_numpy(dtype=f"{array.dtype.kind}8[us]"))
    if array.dtype.kind not in "biuf":
        return _from_objects(array.to_numpy(dtype=object, na_value=None).tolist())
    if type(array).__name__ in ("IntegerArray", "FloatingArray", "BooleanArray"):
        filled = array.to_numpy(dtype=array.dtype.numpy_dtype, na_value=0)
        return pl.Series(filled).scatter(np.flatnonzero(array.isna()), None)
    return _from_numpy(np.asarray(array))


def _from_numpy(array: np.ndarray[Any, Any]) -> pl.Series:
    if isinstance(array, np.ma.MaskedArray) or array.dtype.kind not in "biufmM":
        return _from_objects(array.tolist())
    if array.dtype.kind in "mM":
        return pl.Series(array.astype(f"{array.dtype.kind}8[us]"))
    if array.dtype.kind == "f" and array.dtype.itemsize not in (4, 8):
        return pl.Series(array.astype(np.float64))
    return pl.Series(array.astype(array.dtype.newbyteorder("="), copy=False))


def _from_records(records: Sequence[Mapping[str, Any]], key: str) -> pl.Series:
    values = [record.get(key) for record in records]
    if not any(isinstance(value, dict) for value in values):
        return _from_objects(values)
    inner = [value if isinstance(value, dict) else {} for value in values]
    keys = dict.fromkeys(name for record in inner for name in record)
    return pl.DataFrame({name: _from_records(inner, name) for name in keys}).to_struct()


def _from_objects(values: list[Any]) -> pl.Series:
    """Python values. A mix of types becomes text, so that none is silently lost."""
    types = set(map(type, values)) - {type(None)}
    if not types <= {str} and not types <= {int} and not types <= {bool}:
        values = [_plain(value) for value in values]
        types = set(map(type, values)) - {type(None)}
    if float in types and types <= {int, float, bool}:
        return pl.Series([None if v is None else float(v) for v in values], dtype=pl.Float64)
    if len(types) <= 1:
        # Text can hold whatever polars has no type for.
        with suppress(TypeError, OverflowError, pl.exceptions.PolarsError):
            if (series := pl.Series(values)).dtype != pl.Object:
                return series
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    is_nan = isinstance(value, float) and math.isnan(value)
    return None if is_nan or type(value).__name__ in ("NAType", "NaTType") else value
