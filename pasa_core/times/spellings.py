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
    """`seconds` is NaN where the text is no time, or is `ambiguous` without a date order.

    Where the text names no offset it is `local`, and `seconds` is a wall clock's reading.
    """

    seconds: Floats
    local: Mask
    ambiguous: Mask


def read_spelled(data: bytes, starts: Ints, lengths: Ints, order: str | None) -> Spelled:
    """Row i's text is data[starts[i]:][:lengths[i]]."""
    size = len(starts)
    found = Spelled(np.full(size, np.nan), np.zeros(size, bool), np.zeros(size, bool))
    lengths = np.where(lengths > _LONGEST, 0, lengths)
    if not lengths.any():
        return found
    text = padded_rows(data, starts, lengths)
    digits = text - np.uint8(ord("0"))
    shapes = text - digits * (digits < 10)
    for first, rows in _alike(shapes, lengths):
        if layout := _layout(shapes[first, : lengths[first]].tobytes()):
            parts = _TimeParts(layout, digits[rows]).read(order)
            found.seconds[rows], found.local[rows], found.ambiguous[rows] = parts
    return found


class TimeText(NamedTuple):
    """What one text is, whatever the order of day and month."""

    is_time: bool
    is_local: bool  # It names no offset, so its instant depends on the timezone.


def read_one(text: str) -> TimeText:
    data = text.encode(errors="replace")
    found = read_spelled(data, np.array([0]), np.array([len(data)]), None)
    is_time = bool(found.ambiguous[0] or not np.isnan(found.seconds[0]))
    return TimeText(is_time, is_local=is_time and bool(found.local[0]))


def _alike(shapes: Digits, lengths: Ints) -> list[tuple[int, slice | Ints]]:
    """The rows of each shape, and the first of them."""
    if lengths.min() == lengths.max() and shapes[1:].tobytes() == shapes[:-1].tobytes():
        return [(0, slice(None))]
    hashes = hash_rows(shapes, lengths)
    order = np.argsort(hashes)
    groups = np.split(order, np.flatnonzero(np.diff(hashes[order])) + 1)
    return [(int(rows[0]), rows) for rows in groups]


@lru_cache(maxsize=4096)
def _layout(shape: bytes) -> re.Match[str] | None:
    text = shape.decode("latin-1").lower()
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _PATTERNS)), None)
    name = found and found.groupdict().get("name")
    return None if name and not _month_named(name) else found


def _month_named(name: str) -> int:
    return next((i for i, month in enumerate(_MONTHS, 1) if month.startswith(name)), 0)


@cache
def _month_starts() -> Ints:
    """In days since 1970, for each month from the year 0 on."""
    return np.arange(-1970 * 12, 8031 * 12).view("M8[M]").astype("M8[D]").view(np.int64)


def days_of(year: Ints, month: Ints, day: Ints) -> Floats:
    """Days since 1970, or NaN where there is no such date."""
    starts, index = _month_starts(), year * 12 + month - 1
    days = starts.take(index, mode="clip") + day - 1
    real = (month >= 1) & (month <= 12) & (day >= 1) & (days < starts.take(index + 1, mode="clip"))
    return np.where(real, days, np.nan)


def _full_year(year: Ints) -> Ints:
    """Two digits are 1969 to 2068, as in POSIX and R."""
    return year + np.where(year < 69, 2000, 1900)


class _TimeParts:
    """The numbers in rows of one shape."""

    def __init__(self, layout: re.Match[str], digits: Digits) -> None:
        self._layout, self._digits = layout, digits
        self._has = {name: text for name, text in layout.groupdict().items() if text}

    def _number(self, name: str, absent: int = 0) -> Ints:
        if name not in self._has:
            return np.array(absent, np.int32)
        start, end = self._layout.span(name)
        value = self._digits[:, start].astype(np.int32)
        for place in range(start + 1, end):
            value *= 10
            value += self._digits[:, place]
        return value

    def read(self, order: str | None) -> tuple[Floats, bool, Mask | bool]:
        days, ambiguous = self._date(order)
        local = not self._has.keys() & {"utc", "sign"}
        return days * DAY + self._time_of_day(), local, ambiguous

    def _date(self, order: str | None) -> tuple[Floats, Mask | bool]:
        short = len(self._has["year"]) == 2
        year = _full_year(self._number("year")) if short else self._number("year")
        if "first" not in self._has:
            month = self._number("month", _month_named(self._has.get("name", "")))
            return days_of(year, month, self._number("day", 1)), False
        first, second = self._number("first"), self._number("second")
        if order == "ymd" and short:
            return days_of(_full_year(first), second, self._number("year")), False
        day_first, month_first = days_of(year, second, first), days_of(year, first, second)
        # Wherever dates have dots and end in a full year, the day comes first.
        if order == "dmy" or (order != "mdy" and self._has["mark"] == "." and not short):
            return day_first, False
        if order == "mdy":
            return month_first, False
        ambiguous = np.abs(day_first - month_first) > 0
        return np.where(ambiguous, np.nan, np.fmax(day_first, month_first)), ambiguous

    def _time_of_day(self) -> Floats:
        hour, minute, second = map(self._number, ("hour", "minute", "seconds"))
        real = (minute < 60) & (second <= 60) & (hour * HOUR + minute * MINUTE + second <= DAY)
        if half := self._has.get("half"):
            real &= hour <= 12
            hour = hour % 12 + 12 * (half == "p")
        east = self._number("hours_east") * HOUR + self._number("minutes_east") * MINUTE
        real &= east < DAY
        # A leap second stays in its own minute.
        whole = hour * HOUR + minute * MINUTE + np.minimum(second, 59)
        whole = whole + east if self._has.get("sign") == "-" else whole - east
        fraction = self._number("fraction") / 10 ** len(self._has.get("fraction", ""))
        return np.where(real, whole + fraction, np.nan)
