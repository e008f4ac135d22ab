"""How a model reads a time: in which timezone, in which unit, and with the day or month first."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats, Ints, Mask
from pasa_core.errors import ModelError
from pasa_core.times.calendar import DAY, EARLIEST, LATEST
from pasa_core.times.spellings import days_of, read_one, read_spelled
from pasa_core.times.zones import Zone, zone_named

# How many of each make a second.
TIME_UNITS = {"d": 1 / DAY, "s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "excel": 1 / DAY}
# The unit "excel" counts days as spreadsheets do, from 30 December 1899.
SERIAL_DATE_OF_1970 = 25_569
# The years 1979 to 2286 span less than a factor of 1,000, so there a number's size tells its
# unit. A smaller number may as well count days, as a spreadsheet's dates do.
_PLAUSIBLE_SECONDS = (3e8, 1e10)
# A search among the edges gives an odd index within a unit's range, and an even one between two.
_EDGES = np.outer([1, 1e3, 1e6, 1e9], _PLAUSIBLE_SECONDS).ravel()
_PER_SECOND = np.array([np.nan, 1, np.nan, 1e3, np.nan, 1e6, np.nan, 1e9, np.nan])
_COMPACT_DATES = (19000101, 21001231)


class Instants(NamedTuple):
    """Times in seconds since 1970.

    `seconds` is NaN where a value is no time, or is `ambiguous` until a setting settles it.
    """

    seconds: Floats
    ambiguous: Mask


def _in_range(seconds: Floats) -> Floats:
    return np.where((seconds >= EARLIEST) & (seconds <= LATEST), seconds, np.nan)


@dataclass(frozen=True)
class ModelClock:
    """Turns numbers and text into instants, under a model's settings for time.

    Each value is read by itself, so that its reading does not depend on the batch that it is in.
    """

    timezone: str = "UTC"
    unit: str | None = None
    date_order: str | None = None

    @cached_property
    def zone(self) -> Zone:
        return zone_named(self.timezone)

    @cached_property
    def in_either_order(self) -> tuple["ModelClock", ...]:
        """A clock that takes the day first and one that takes the month first, or just this one if
        `date_order` is set.
        """
        if self.date_order is not None:
            return (self,)
        return replace(self, date_order="dmy"), replace(self, date_order="mdy")

    def readings(self, text: str) -> list[float]:
        """What a time in a formula is to each clock `in_either_order`."""
        try:
            return [self.written(text) for _ in self.in_either_order]
        except ModelError:
            if not read_one(text).is_time:
                raise
        return [clock.written(text) for clock in self.in_either_order]

    def from_numbers(self, values: Floats, units: Floats | None = None) -> Instants:
        """Read numbers as times.

        The unit is taken from `units` (the seconds in one unit, where a schema names it), or else
        from the model's setting, or else from each number's size.
        """
        values = np.asarray(values, np.float64)
        per_second = self._per_second(values)
        if units is not None:
            named = np.where(units < 1, np.round(1 / units), 1 / units)
            per_second = np.where(np.isnan(units), per_second, named)
        seconds = _in_range(values / per_second)
        ambiguous = np.isnan(per_second) & np.isfinite(values)
        # A count of days names a date, which starts at the timezone's midnight.
        if (dates := per_second == TIME_UNITS["d"]).any():
            seconds[dates] = self.zone.instants(_in_range(values[dates] * DAY))
        if self.unit == "excel":
            serial = np.full(len(values), True) if units is None else np.isnan(units)
            # A fraction of a day is inexact, and 09:00 must not become 08:59:59.9999997.
            wall = np.round((values[serial] - SERIAL_DATE_OF_1970) * DAY, 3)
            seconds[serial] = self.zone.instants(_in_range(wall))
        if ambiguous.any():
            seconds[ambiguous] = self.zone.instants(_compact_dates(values[ambiguous]) * DAY)
        return Instants(seconds, ambiguous & np.isnan(seconds))

    def _per_second(self, values: Floats) -> Floats:
        """How many of each value's unit make a second. It is NaN where the size does not tell."""
        if self.unit or not len(values):
            return np.full(len(values), TIME_UNITS[self.unit or "s"])
        ends = np.searchsorted(_EDGES, [values.min(), values.max()], "right")
        have_one_unit = ends[0] == ends[1] and ends[0] % 2 == 1
        if have_one_unit:
            return np.full(len(values), _PER_SECOND[ends[0]])
        return _PER_SECOND[np.searchsorted(_EDGES, values, "right")]

    def from_typed(self, seconds: Floats, local: bool) -> Floats:
        """Read a column of a time type. A `local` one is taken in the model's timezone."""
        return self.zone.instants(_in_range(seconds)) if local else _in_range(seconds)

    def from_text(self, data: bytes, starts: Ints, lengths: Ints) -> Instants:
        """Read text as times. Row i's text is data[starts[i]:][:lengths[i]]."""
        seconds, local, ambiguous = read_spelled(data, starts, lengths, self.date_order)
        seconds = _in_range(seconds)
        if self.timezone != "UTC" and local.any():
            seconds[local] = self.zone.instants(seconds[local])
        return Instants(seconds, ambiguous)

    def written(self, text: str) -> float:
        """Read a time written in a setting or a formula. `unit` applies only to data."""
        data = text.encode(errors="replace")
        try:
            instant = ModelClock(self.timezone).from_numbers(np.array([float(text)]))
        except ValueError:
            instant = self.from_text(data, np.array([0]), np.array([len(data)]))
        if np.isnan(instant.seconds[0]):
            cause = "could be more than one time" if instant.ambiguous[0] else "is not a time"
            order_would_help = instant.ambiguous[0] and not text.isdigit()
            settle = ", or set date_order" if order_would_help else ""
            raise ModelError(
                f"{text!r} {cause}. Write it like '2026-03-01' or '2026-03-01T09:30:00Z'{settle}."
            )
        return float(instant.seconds[0])


def _compact_dates(values: Floats) -> Floats:
    """Days since 1970 of numbers such as 20260304."""
    fits = (values >= _COMPACT_DATES[0]) & (values <= _COMPACT_DATES[1]) & (values % 1 == 0)
    digits = np.where(fits, values, 0).astype(np.int64)
    return days_of(digits // 10_000, digits // 100 % 100, digits % 100)
