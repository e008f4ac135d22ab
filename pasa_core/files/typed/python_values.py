"""A column from pandas, NumPy, Arrow or Python objects. Numeric arrays are shared, not copied."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from pasa_core.data.levels import level_name
from pasa_core.data.missing import is_absent
from pasa_core.errors import DataError
from pasa_core.files.typed.arrow_types import as_enum, category_names
from pasa_core.files.typed.extensions import MIXED

_EXACT_IN_FLOAT = 2**53
_LIBRARIES = ("pandas", "pyarrow", "pyspark", "dask")


def library_of(value: object) -> str | None:
    """The library of frames that the value's class comes from, if any. None needs importing."""
    packages = (base.__module__.partition(".")[0] for base in type(value).__mro__)
    return next((package for package in packages if package in _LIBRARIES), None)


def to_series(name: str, values: Any) -> pl.Series:
    """A column of any supported library as a polars Series."""
    if isinstance(values, pl.Series):
        return values
    if library_of(values) == "pyarrow":
        return _from_arrow(values)
    if library_of(values) == "pandas":
        return _from_pandas(name, getattr(values, "array", values))
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return _from_numpy(values)
    if isinstance(values, Sequence) and not isinstance(values, str | bytes):
        return _from_objects(list(values))
    raise DataError(f"Column {name!r} must be a list or a one-dimensional array.")


def _from_arrow(array: Any) -> pl.Series:
    return as_enum(array) if getattr(array.type, "ordered", False) else pl.Series(array)


def _from_pandas(name: str, array: Any) -> pl.Series:
    if hasattr(array, "categories"):
        labels = category_names(to_series(name, array.categories))
        levels = labels.cast(pl.Enum(labels.unique(maintain_order=True)))
        return levels.gather(pl.Series(array.codes).replace(-1, None))
    if type(array).__name__.startswith("Arrow"):
        return _from_arrow(array.__arrow_array__())
    if array.dtype.kind in "mM":
        unit = "ns" if getattr(array, "unit", None) == "ns" else "us"
        times = _from_numpy(array.to_numpy(dtype=f"{array.dtype.kind}8[{unit}]"))
        return _in_zone(times, str(array.tz)) if getattr(array, "tz", None) else times
    if array.dtype.kind not in "biuf":
        return _from_objects(array.to_numpy(dtype=object, na_value=None).tolist())
    if type(array).__name__ in ("IntegerArray", "FloatingArray", "BooleanArray"):
        filled = array.to_numpy(dtype=array.dtype.numpy_dtype, na_value=0)
        return pl.Series(filled).scatter(np.flatnonzero(array.isna()), None)
    return _from_numpy(np.asarray(array))


def _in_zone(times: pl.Series, zone: str) -> pl.Series:
    utc = times.dt.replace_time_zone("UTC")
    try:
        return utc.dt.convert_time_zone(zone)
    except pl.exceptions.PolarsError:  # A zone with no name is the same instant in UTC.
        return utc


def _from_numpy(array: np.ndarray[Any, Any]) -> pl.Series:
    if isinstance(array, np.ma.MaskedArray) or array.dtype.kind not in "biufmM":
        return _from_objects(array.tolist())
    if array.dtype.kind in "mM":
        unit = "ns" if np.datetime_data(array.dtype) == ("ns", 1) else "us"
        return pl.Series(array.astype(f"{array.dtype.kind}8[{unit}]", copy=False))
    if array.dtype.kind == "f" and array.dtype.itemsize not in (4, 8):
        return pl.Series(array.astype(np.float64))
    return pl.Series(array.astype(array.dtype.newbyteorder("="), copy=False))


def from_records(records: Sequence[Mapping[str, Any]], key: str) -> pl.Series:
    """One key's values in a list of dicts. Nested dicts become a struct."""
    values = [record.get(key) for record in records]
    if not any(isinstance(value, dict) for value in values):
        return _from_objects(values)
    inner = [value if isinstance(value, dict) else {} for value in values]
    keys = dict.fromkeys(name for record in inner for name in record)
    return pl.DataFrame({name: from_records(inner, name) for name in keys}).to_struct()


def _from_objects(values: list[Any]) -> pl.Series:
    """A column of Python values. A mix of types becomes text, so that none is silently lost."""
    types = set(map(type, values)) - {type(None)}
    if not types <= {str} and not types <= {int} and not types <= {bool}:
        values = [_plain(value) for value in values]
        types = set(map(type, values)) - {type(None)}
    if types == {int, float} and any(type(v) is int and abs(v) > _EXACT_IN_FLOAT for v in values):
        return _as_mixed(values)
    if float in types and types <= {int, float, bool}:
        return pl.Series([None if v is None else float(v) for v in values], dtype=pl.Float64)
    if len(types) <= 1:
        # Text can hold whatever polars has no type for.
        with suppress(TypeError, OverflowError, pl.exceptions.PolarsError):
            if (series := pl.Series(values)).dtype != pl.Object:
                return series
        return pl.Series([None if v is None else str(v) for v in values], dtype=pl.String)
    return _as_mixed(values)


def _as_mixed(values: list[Any]) -> pl.Series:
    """Values of several types as text, marked so that their kind is judged as in a CSV file."""
    spelled = [level_name(v) if isinstance(v, float) else v for v in values]
    return pl.Series([None if v is None else str(v) for v in spelled], dtype=pl.String).ext.to(
        MIXED
    )


def _plain(value: Any) -> Any:
    """A NumPy scalar as a Python value, with None for every kind of missing value."""
    value = value.item() if isinstance(value, np.generic) else value
    is_nan = isinstance(value, float) and math.isnan(value)
    return None if is_nan or is_absent(value) else value
