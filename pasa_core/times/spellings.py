"""Times written as text: ISO 8601, and dates as people type them.

A text's shape is what it looks like with every digit made 0. A batch seldom has more than a few
shapes, so each is parsed once, and the digits of all its rows are then read together.
"""

import re
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pasa_core.basics.arrays import Floats, Ints, Mask
from pasa_core.basics.hashing import hash_rows, padded_rows
from pasa_core.times.calendar import DAY, HOUR, MINUTE

DATE_ORDERS = ("dmy", "mdy", "ymd")
_LONGEST = 72  # bytes: nanoseconds, an offset and a zone's name in brackets
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_DAY, _MONTH_NAME = r"(?P<day>00?)(?:st|nd|rd|th)?", r"(?P<name>[a-z]{3,9})\.?"
_DATES = (
    r"(?P<year>0000)(?P<mark>[-/.])(?P<month>00?)(?P=mark)(?P<day>00?)",
    r"(?P<year>0000)-(?P<month>00)(?= *$)",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)(?=[t ]0)",
    r"(?P<first>00?)(?P<mark>[-/.])(?P<second>00?)(?P=mark)(?P<year>0000|00)",
    rf"{_WEEKDAY}{_DAY}\.?[- /]?{_MONTH_NAME},?[- /]?(?P<year>0000|00)",
    rf"{_WEEKDAY}{_MONTH_NAME}[- ]{_DAY},?[- ](?P<year>0000)",
)
_TIME = (
    r"(?:(?:[t:_]|,? +(?:at )?)(?P<hour>00?)"
    r"(?::?(?P<minute>00)(?::?(?P<seconds>00)(?:[.,](?P<fraction>0{1,6})0*)?)?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<hours_east>00?)(?::?(?P<minutes_east>00))?(?:\[[\w/+-]+\]| [a-z]+)?)?)?"
)
_PATTERNS = [re.compile(rf"\s*{date}{_TIME}\s*", re.ASCII) for date in _DATES]

Digits = NDArray[np.uint8]


class Spelled(NamedTuple):
    """The times that some texts spell.

    `seconds` is NaN where the text is no time, or is `ambiguous` without a date order.

    Where the text names no offset it is `local`, and `seconds` is a wall clock's reading.
    """

    seconds: Floats
    local: Mask
    ambiguous: Mask


def read_spelled(data: bytes, starts: Ints, lengths: Ints, order: str | None) -> Spelled:
    """Parse texts as times. Row i's text is data[starts[i]:][:lengths[i]]."""
    size = len(starts)
    times = Spelled(np.full(size, np.nan), np.zeros(size, bool), np.zeros(size, bool))
    lengths = np.where(lengths > _LONGEST, 0, lengths)
    if not lengths.any():
        return times
    text = padded_rows(data, starts, lengths)
    digits = text - np.uint8(ord("0"))
    shapes = text - digits * (digits < 10)
    for first, rows in _rows_by_shape(shapes, lengths):
        if layout := _layout(shapes[first, : lengths[first]].tobytes()):
            parts = _TimeParts(layout, digits[rows]).read(order)
            times.seconds[rows], times.local[rows], times.ambiguous[rows] = parts
    return times


class TimeText(NamedTuple):
    """What one text is, whatever the order of day and month."""

    is_time: bool
    is_local: bool  # It names no offset, so its instant depends on the timezone.


def read_one(text: str) -> TimeText:
    """Find out whether one text is a time."""
    data = text.encode(errors="replace")
    times = read_spelled(data, np.array([0]), np.array([len(data)]), None)
    is_time = bool(times.ambiguous[0] or not np.isnan(times.seconds[0]))
    return TimeText(is_time, is_local=is_time and bool(times.local[0]))


def _rows_by_shape(shapes: Digits, lengths: Ints) -> list[tuple[int, slice | Ints]]:
    """For each shape, the first row that has it and all the rows that have it."""
    if lengths.min() == lengths.max() and shapes[1:].tobytes() == shapes[:-1].tobytes():
        return [(0, slice(None))]
    hashes = hash_rows(shapes, lengths)
    order = np.argsort(hashes)
    groups = np.split(order, np.flatnonzero(np.diff(hashes[order])) + 1)
    return [(int(rows[0]), rows) for rows in groups]


@lru_cache(maxsize=4096)
def _layout(shape: bytes) -> re.Match[str] | None:
    """Where the year, the month and so on stand in a shape, or None if it is that of no time."""
    text = shape.decode("latin-1").lower()
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            month_name = match.groupdict().get("name")
            return None if month_name and not _month_named(month_name) else match
    return None


def _month_named(name: str) -> int:
    """The number of the month whose name starts so, or 0 if there is none."""
    return next((i for i, month in enumerate(_MONTHS, 1) if month.startswith(name)), 0)


@cache
def _month_starts() -> Ints:
    """The first day of each month from the year 0 on, in days since 1970."""
    return np.arange(-1970 * 12, 8031 * 12).view("M8[M]").astype("M8[D]").view(np.int64)


def days_of(year: Ints, month: Ints, day: Ints) -> Floats:
    """Days since 1970, or NaN where there is no such date."""
    starts, index = _month_starts(), year * 12 + month - 1
    days = starts.take(index, mode="clip") + day - 1
    is_valid = (
        (month >= 1) & (month <= 12) & (day >= 1) & (days < starts.take(index + 1, mode="clip"))
    )
    return np.where(is_valid, days, np.nan)


def _full_year(year: Ints) -> Ints:
    """Two digits are 1969 to 2068, as in POSIX and R."""
    return year + np.where(year < 69, 2000, 1900)


class _TimeParts:
    """Reads the year, the month and so on from the digits of rows that share one shape."""

    def __init__(self, layout: re.Match[str], digits: Digits) -> None:
        self._layout = layout
        self._digits = digits
        self._groups = {name: text for name, text in layout.groupdict().items() if text}

    def _number(self, name: str, absent: int = 0) -> Ints:
        """One part of the time in each row, or `absent` if the shape has no such part."""
        if name not in self._groups:
            return np.array(absent, np.int32)
        start, end = self._layout.span(name)
        value = self._digits[:, start].astype(np.int32)
        for place in range(start + 1, end):
            value *= 10
            value += self._digits[:, place]
        return value

    def read(self, order: str | None) -> tuple[Floats, bool, Mask | bool]:
        """The fields of `Spelled` for these rows."""
        days, ambiguous = self._date(order)
        local = not self._groups.keys() & {"utc", "sign"}
        return days * DAY + self._time_of_day(), local, ambiguous

    def _date(self, order: str | None) -> tuple[Floats, Mask | bool]:
        """Days since 1970, and which rows are ambiguous without an order of day and month."""
        short = len(self._groups["year"]) == 2
        year = _full_year(self._number("year")) if short else self._number("year")
        if "first" not in self._groups:
            month = self._number("month", _month_named(self._groups.get("name", "")))
            return days_of(year, month, self._number("day", 1)), False
        first, second = self._number("first"), self._number("second")
        if order == "ymd" and short:
            return days_of(_full_year(first), second, self._number("year")), False
        day_first, month_first = days_of(year, second, first), days_of(year, first, second)
        # Wherever dates have dots and end in a full year, the day comes first.
        if order == "dmy" or (order != "mdy" and self._groups["mark"] == "." and not short):
            return day_first, False
        if order == "mdy":
            return month_first, False
        ambiguous = np.abs(day_first - month_first) > 0
        return np.where(ambiguous, np.nan, np.fmax(day_first, month_first)), ambiguous

    def _time_of_day(self) -> Floats:
        """Seconds since midnight, less any offset from UTC, or NaN if there is no such time."""
        hour, minute, second = map(self._number, ("hour", "minute", "seconds"))
        is_valid = (minute < 60) & (second <= 60) & (hour * HOUR + minute * MINUTE + second <= DAY)
        if half := self._groups.get("half"):
            is_valid &= hour <= 12
            hour = hour % 12 + 12 * (half == "p")
        east = self._number("hours_east") * HOUR + self._number("minutes_east") * MINUTE
        is_valid &= east < DAY
        # A leap second stays in its own minute.
        whole = hour * HOUR + minute * MINUTE + np.minimum(second, 59)
        whole = whole + east if self._groups.get("sign") == "-" else whole - east
        fraction = self._number("fraction") / 10 ** len(self._groups.get("fraction", ""))
        return np.where(is_valid, whole + fraction, np.nan)
