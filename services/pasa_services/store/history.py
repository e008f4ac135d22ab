"""The path of a model's coefficients as records arrived.

There is one slot for each 3% growth in the number of records, and a slot keeps its latest point.
That bounds the history, and lets several aggregators write it without talking.
"""

import math
import time
from contextlib import suppress

import msgspec

from pasa_core.results.parts import Interval
from pasa_core.results.result import Result
from pasa_services.store.connection import Store

_FORMAT = 1
_GROWTH = 1.03


class Band(msgspec.Struct):
    estimate: float
    ci: Interval | None
    anytime_ci: Interval | None


class HistoryPoint(msgspec.Struct):
    n: int
    time: float
    coefficients: dict[str, Band]


def _slot(n: int) -> bytes:
    return b"%d:%d" % (_FORMAT, math.log(n) / math.log(_GROWTH))


class History:
    def __init__(self, store: Store, fingerprint: str) -> None:
        self._store, self._key = store, store.history_key(fingerprint)
        self._points: dict[bytes, HistoryPoint] | None = None

    def load(self) -> None:
        if self._points is not None:
            return
        stored = self._store.backend.fields(self._key)
        points = {}
        for slot, value in stored.items():
            with suppress(ValueError):  # A point that cannot be read only leaves a gap.
                if slot.startswith(b"%d:" % _FORMAT):
                    points[slot] = msgspec.json.decode(value, type=HistoryPoint)
        self._points = points

    def add(self, result: Result) -> None:
        bands = {
            c.term: Band(c.estimate, c.ci, c.anytime_ci)
            for c in result.coefficients
            if c.estimate is not None
        }
        if bands and self._points is not None:
            slot, point = _slot(result.n), HistoryPoint(result.n, time.time(), bands)
            self._points[slot] = point
            self._store.backend.put(self._key, {slot: msgspec.json.encode(point)})

    def up_to(self, n: int) -> list[HistoryPoint]:
        """Totals go back when Redis does. Points beyond the present are then left out."""
        points = (self._points or {}).values()
        return sorted((point for point in points if point.n <= n), key=lambda point: point.n)
