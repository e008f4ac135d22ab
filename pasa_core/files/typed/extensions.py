"""Columns whose stored form is not their value: pandas' periods and intervals, and bytes."""

import json
import re
from datetime import datetime, timedelta
from typing import Any

import polars as pl

from pasa_core.errors import DataError

# Python objects of several types, as text. Like a CSV column, they have no type to go by.
MIXED = pl.Extension("pasa.mixed", pl.String)

_WEEKDAYS = ("SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT")
# Microseconds in a period, and the length of its ISO text.
_STEPS = {
    "D": (86_400_000_000, 10),
    **dict.fromkeys(("h", "H"), (3_600_000_000, 16)),
    **dict.fromkeys(("min", "T"), (60_000_000, 16)),
    **dict.fromkeys(("s", "S"), (1_000_000, 19)),
    **dict.fromkeys(("ms", "L"), (1000, 23)),
    **dict.fromkeys(("us", "U"), (1, 26)),
}


def plain_dtype(dtype: pl.DataType) -> pl.DataType:
    """The type that `unwrapped` gives."""
    if not isinstance(dtype, pl.BaseExtension):
        return dtype
    is_text = dtype.ext_name() in ("pandas.period", "pandas.interval")
    return pl.String() if is_text else pl.Series(dtype=dtype.ext_storage()).dtype


def unwrapped(values: pl.Series) -> pl.Series:
    """An extension type as pandas prints it, or else as it is stored."""
    if not isinstance(values.dtype, pl.BaseExtension):
        return values
    name, stored = values.dtype.ext_name(), values.ext.storage()
    if name not in ("pandas.period", "pandas.interval"):
        return stored
    settings = json.loads(values.dtype.ext_metadata() or "{}")
    if name == "pandas.interval":
        spelled = [_interval(bounds, settings["closed"]) if bounds else None for bounds in stored]
        return pl.Series(values.name, spelled, pl.String)
    names = {n: _period(n, settings["freq"]) for n in stored.unique().drop_nulls()}
    return stored.replace_strict(names, default=None, return_dtype=pl.String)


def is_text(values: pl.Series) -> bool:
    """Whether bytes are readable UTF-8, as some writers of Parquet store their strings."""
    try:
        return not values.cast(pl.String).str.contains(r"[\x00-\x08\x0e-\x1f]").any()
    except pl.exceptions.PolarsError:
        return False


def decoded(values: pl.Series, label: str) -> pl.Series:
    """Bytes as text. polars gives a UUID as its 16 bytes, with nothing to mark it."""
    if (values.bin.size() == 16).all() and not is_text(values):
        groups = r"(.{8})(.{4})(.{4})(.{4})"
        return values.bin.encode("hex").str.replace(groups, "${1}-${2}-${3}-${4}-")
    try:
        return values.cast(pl.String)
    except pl.exceptions.PolarsError:
        raise DataError(
            f"{label}: column {values.name!r} holds bytes that are not UTF-8 text. Decode it first."
        ) from None


def _interval(bounds: dict[str, Any], closed: str) -> str:
    opening = "[" if closed in ("left", "both") else "("
    closing = "]" if closed in ("right", "both") else ")"
    return f"{opening}{bounds['left']}, {bounds['right']}{closing}"


def _period(number: int, frequency: str) -> str:
    """A period as pandas prints it. Number 0 is the one that holds the first day of 1970."""
    unit, _, ends_on = re.sub(r"^[0-9]+", "", frequency).partition("-")
    if unit in ("Y", "A"):
        return str(1970 + number)
    if unit == "Q":
        return f"{1970 + number // 4}Q{number % 4 + 1}"
    if unit == "M":
        return f"{1970 + number // 12}-{number % 12 + 1:02}"
    if unit == "W":
        last = 7 * number - 4 + _WEEKDAYS.index(ends_on or "SUN")
        return f"{_period(last - 6, 'D')}/{_period(last, 'D')}"
    if unit == "B":
        weeks, day = divmod(number + 3, 5)
        return _period(7 * weeks + day - 3, "D")
    if unit not in _STEPS:
        return str(number)
    step, length = _STEPS[unit]
    start = datetime(1970, 1, 1) + timedelta(microseconds=number * step)
    return start.isoformat(" ", "microseconds")[:length]
