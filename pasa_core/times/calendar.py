"""Lengths of time, and the parts of a date that a formula can ask for.

Each function takes a wall time: the seconds that a local clock has counted since its own 1970.
"""

from collections.abc import Callable

import numpy as np

from pasa_core.basics.arrays import Floats

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
FIRST_MONDAY = 4 * DAY
# The years 1 to 9999, less a few days at each end so that every timezone can show them.
EARLIEST, LATEST = -719_159 * DAY, 2_932_894 * DAY


def _date(wall: Floats) -> Floats:
    """The number of days since 1970."""
    return np.floor(wall / DAY)


def _hour(wall: Floats) -> Floats:
    return np.floor(wall / HOUR) - 24 * _date(wall)


def _weekday(wall: Floats) -> Floats:
    """1 is Monday and 7 is Sunday, as in ISO 8601."""
    return np.asarray(_date(wall - FIRST_MONDAY) % 7 + 1)


def _month(wall: Floats) -> Floats:
    days = np.nan_to_num(_date(wall)).astype(np.int64).view("M8[D]")
    return np.where(np.isnan(wall), np.nan, days.astype("M8[M]").view(np.int64) % 12 + 1)


CALENDAR: dict[str, Callable[[Floats], Floats]] = {
    "date": _date,
    "hour": _hour,
    "weekday": _weekday,
    "month": _month,
}
