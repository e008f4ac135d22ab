"""What the columns of a table show about their times, before a model is complete."""

import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import timedelta
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from pasa_core.errors import NoRowsError
from pasa_core.files import Table
from pasa_core.files.fields.names import matches
from pasa_core.times.spellings import read_one

# A column's first distinct values tell its kind. A later one that is no time stops the fit.
_LOOKED_AT = 200
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_OFFSET = re.compile(r":[0-9.]+ ?[-+](?!00:?00)[0-9]{2}")
_AFTER_MIDNIGHT = re.compile(r"[T ](?!0?0:00(:00(\.0+)?)?(?![0-9:.])|12:00(:00)? ?AM)[0-9]{1,2}:")


class TimeColumn(NamedTuple):
    """What the first values of a column show about its times.

    `kind` is "date" or "datetime" by the column's type, and "text" if its text spells times.
    """

    kind: Literal["date", "datetime", "text", "number", "other"] = "other"
    zone: str | None = None  # the timezone of its type, unless that is UTC
    has_hours: bool = False  # whether some of its times are not at midnight
    has_offsets: bool = False  # whether it has offsets from UTC that name no timezone
    is_iso: bool = False  # whether all its text is in ISO 8601

    @property
    def is_typed(self) -> bool:
        return self.kind in ("date", "datetime")

    @property
    def holds_times(self) -> bool:
        return self.is_typed or self.kind == "text"


def first_look(name: str, table: Table) -> Iterator[list[TimeColumn]]:
    """Gives what the first batch with a value in the column shows, if there is such a batch."""
    with suppress(NoRowsError):
        for frame in table.batches({name: "time"}):
            if len(values := frame[name].drop_nulls()):
                yield [_described(values)]
                return


def first_of(looks: Iterable[list[TimeColumn]]) -> list[TimeColumn]:
    """The first look of any part of a table, or an empty list."""
    return [column for look in looks for column in look][:1]


def with_pandas_zone(column: TimeColumn, data: object, name: str) -> TimeColumn:
    """The column with any timezone that only pandas knows of.

    The readers give some timezones as UTC, such as the offset that pandas parses from text. A whole
    number of hours has a name. Any other offset is at least known not to be UTC.
    """
    pandas = sys.modules.get("pandas")
    if column.zone or not (pandas and isinstance(data, pandas.DataFrame)):
        return column
    labels = {str(label).strip(): label for label in data.columns}
    if column.kind != "datetime" or not (matching := matches(name, list(labels))):
        return column
    values = data[labels[matching[0]]]
    zone = getattr(values.dtype, "tz", None)
    if zone is None or (offset := zone.utcoffset(None)) == timedelta():
        return column
    values = values.dropna().dt.tz_localize(None)
    column = column._replace(has_hours=bool((values != values.dt.normalize()).any()))
    if offset is not None and (hours := offset / timedelta(hours=1)) in range(-12, 15):
        return column._replace(zone=f"Etc/GMT{-int(hours):+d}")  # These names count westwards.
    return column._replace(has_offsets=True)


def _described(values: pl.Series) -> TimeColumn:
    dtype = values.dtype
    if dtype == pl.Date:
        return TimeColumn("date")
    if isinstance(dtype, pl.Datetime):
        zone = None if dtype.time_zone == "UTC" else dtype.time_zone
        since_midnight = values.dt.time().to_physical()
        return TimeColumn("datetime", zone, has_hours=bool((since_midnight != 0).any()))
    if dtype.is_numeric():
        return TimeColumn("number")
    if dtype not in (pl.String, pl.Enum, pl.Categorical):
        return TimeColumn()
    texts = values.cast(pl.String).unique(maintain_order=True).head(_LOOKED_AT)
    if np.all(texts.cast(pl.Float64, strict=False).is_not_null().to_numpy()):
        return TimeColumn("number")
    return _described_text(texts.to_list())


def _described_text(texts: list[str]) -> TimeColumn:
    """Describe a column of text. A word such as "unknown" may stand among the times."""
    with_digits = [text for text in texts if any(map(str.isdigit, text))]
    if not with_digits or not all(read_one(text).is_time for text in with_digits):
        return TimeColumn()
    return TimeColumn(
        "text",
        has_hours=any(map(_AFTER_MIDNIGHT.search, with_digits)),
        has_offsets=any(map(_OFFSET.search, with_digits)),
        is_iso=all(map(_ISO_DATE.match, texts)),
    )
