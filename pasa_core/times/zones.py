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
    """NaN passes through every method."""

    def __init__(self, rules: tzinfo) -> None:
        self._rules = rules
        self._stretches: dict[int, Floats] = {}

    def offset(self, second: int) -> float:
        moment = _EPOCH + timedelta(seconds=min(max(second, EARLIEST), LATEST))
        return (moment.astimezone(self._rules).utcoffset() or timedelta()).total_seconds()

    def wall(self, seconds: Floats) -> Floats:
        if self._rules is UTC:
            return seconds
        changes = self._changes(seconds)
        return seconds + changes.after[np.searchsorted(changes.at, seconds, "right") - 1]

    def furthest_wall(self, seconds: Floats) -> Floats:
        """The latest that the clock has shown, so it stands still while an hour repeats."""
        if self._rules is UTC:
            return seconds
        changes = self._changes(seconds)
        last = np.searchsorted(changes.at, seconds, "right") - 1
        reached = np.maximum.accumulate(changes.at + changes.before - 1)
        return np.asarray(np.maximum(seconds + changes.after[last], reached[last]))

    def instants(self, wall: Floats) -> Floats:
        """A time that the clock shows twice, or skips, is read by the offset before the change."""
        if self._rules is UTC:
            return wall
        changes = self._changes(wall)
        over = np.maximum.accumulate(changes.at + np.maximum(changes.before, changes.after))
        return wall - changes.after[np.searchsorted(over, wall, "right") - 1]

    def _changes(self, seconds: Floats) -> _Changes:
        """All those near the given times, with a change of nothing at each stretch's start."""
        known = np.floor(seconds[~np.isnan(seconds)] / _STRETCH)
        first, last = (known.min(), known.max()) if len(known) else (0, 0)
        own = np.arange(first, last + 1) if last - first < 8 else np.unique(known)
        near = np.unique([own - 1, own, own + 1]).astype(int).tolist()
        return _Changes(*np.concatenate([self._stretch(k) for k in near]).T)

    def _stretch(self, number: int) -> Floats:
        if number not in self._stretches:
            start = number * _STRETCH
            now = self.offset(start - 1)
            found = [(start - 1, now, now)]
            # No timezone has changed its clocks twice within two days.
            for end in range(start - 1 + 2 * DAY, start + _STRETCH, 2 * DAY):
                if (then := self.offset(end)) != now:
                    found.append((self._change_before(end, now), now, then))
                    now = then
            self._stretches[number] = np.array(found, np.float64)
        return self._stretches[number]

    def _change_before(self, end: int, old: float) -> int:
        seconds = range(end - 2 * DAY, end + 1)
        return seconds[bisect_left(seconds, True, key=lambda second: self.offset(second) != old)]


@lru_cache(maxsize=64)
def zone_named(name: str) -> Zone:
    if name == "UTC":
        return Zone(UTC)
    # localtime differs between machines, and every consumer must cut time alike.
    if name != "localtime":
        with suppress(ZoneInfoNotFoundError, ValueError, OSError):
            return Zone(ZoneInfo(name))
    known = sorted(available_timezones() - {"localtime"})
    alike = [zone for zone in known if name.lower().replace(" ", "_") in zone.lower().split("/")]
    hint = suggest(name, known) if "/" in name else f"Did you mean {alike[0]!r}?" if alike else ""
    hint = hint if hint.startswith("Did") else "Give a name such as 'America/New_York'."
    raise ModelError(f"timezone is {name!r}, which this machine does not know. {hint}")
