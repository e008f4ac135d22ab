"""Between instants and a timezone's wall clock, for whole arrays."""

from bisect import bisect_left
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.errors import ModelError, suggest
from pasa_core.times.calendar import DAY, EARLIEST, LATEST

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
# Changes of the clocks are looked up a stretch at a time, when a time first falls in it.
_STRETCH = 256 * DAY


class _Changes(NamedTuple):
    """At the instant `at`, the offset from UTC goes from `before` to `after`."""

    at: Floats
    before: Floats
    after: Floats


class Zone:
    """A timezone, which converts whole arrays between instants and wall times.

    A wall time is what the zone's clocks show, in seconds since their own 1970. NaN stays NaN.
    """

    def __init__(self, rules: tzinfo) -> None:
        self._rules = rules
        self._stretches: dict[int, Floats] = {}

    def offset(self, second: int) -> float:
        """How many seconds the zone is ahead of UTC at an instant."""
        moment = _EPOCH + timedelta(seconds=min(max(second, EARLIEST), LATEST))
        return (moment.astimezone(self._rules).utcoffset() or timedelta()).total_seconds()

    def wall(self, seconds: Floats) -> Floats:
        """The wall time of each instant."""
        if self._rules is UTC:
            return seconds
        changes = self._changes(seconds)
        return seconds + changes.after[np.searchsorted(changes.at, seconds, "right") - 1]

    def furthest_wall(self, seconds: Floats) -> Floats:
        """The latest wall time shown up to each instant. It stands still while an hour repeats."""
        if self._rules is UTC:
            return seconds
        changes = self._changes(seconds)
        last = np.searchsorted(changes.at, seconds, "right") - 1
        reached = np.maximum.accumulate(changes.at + changes.before - 1)
        return np.asarray(np.maximum(seconds + changes.after[last], reached[last]))

    def instants(self, wall: Floats) -> Floats:
        """The instant of each wall time.

        A time that the clock shows twice, or skips, is read by the offset before the change.
        """
        if self._rules is UTC:
            return wall
        changes = self._changes(wall)
        over = np.maximum.accumulate(changes.at + np.maximum(changes.before, changes.after))
        return wall - changes.after[np.searchsorted(over, wall, "right") - 1]

    def _changes(self, seconds: Floats) -> _Changes:
        """The changes of the clocks near these times. Each stretch starts with one of size 0."""
        stretches = np.floor(seconds[~np.isnan(seconds)] / _STRETCH)
        first, last = (stretches.min(), stretches.max()) if len(stretches) else (0, 0)
        needed = np.arange(first, last + 1) if last - first < 8 else np.unique(stretches)
        near = np.unique([needed - 1, needed, needed + 1]).astype(int).tolist()
        return _Changes(*np.concatenate([self._stretch(k) for k in near]).T)

    def _stretch(self, number: int) -> Floats:
        """The changes in one stretch, as rows of `_Changes`. They are cached."""
        if number not in self._stretches:
            start = number * _STRETCH
            current = self.offset(start - 1)
            changes = [(start - 1, current, current)]
            # No timezone has changed its clocks twice within two days.
            for end in range(start - 1 + 2 * DAY, start + _STRETCH, 2 * DAY):
                if (later := self.offset(end)) != current:
                    changes.append((self._change_before(end, current), current, later))
                    current = later
            self._stretches[number] = np.array(changes, np.float64)
        return self._stretches[number]

    def _change_before(self, end: int, old: float) -> int:
        """The second, in the two days up to `end`, at which the offset stops being `old`."""
        seconds = range(end - 2 * DAY, end + 1)
        return seconds[bisect_left(seconds, True, key=lambda second: self.offset(second) != old)]


@lru_cache(maxsize=64)
def zone_named(name: str) -> Zone:
    """The timezone with an IANA name, such as 'Europe/Paris'."""
    if name == "UTC":
        return Zone(UTC)
    # localtime differs between machines, and every consumer must cut time alike.
    if name != "localtime":
        with suppress(ZoneInfoNotFoundError, ValueError, OSError):
            return Zone(ZoneInfo(name))
    raise ModelError(f"timezone is {name!r}, which this machine does not know. {_hint_for(name)}")


def _hint_for(name: str) -> str:
    """Suggest a timezone that is spelled nearly so, or whose city has this name."""
    zones = sorted(available_timezones() - {"localtime"})
    if "/" in name and (suggestion := suggest(name, zones)).startswith("Did"):
        return suggestion
    city = name.lower().replace(" ", "_")
    for zone in zones:
        if city in zone.lower().split("/"):
            return f"Did you mean {zone!r}?"
    return "Give a name such as 'America/New_York'."
