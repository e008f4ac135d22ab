"""The stored path of a model's coefficients.

There is one slot for each 3% growth in the number of records or, under a window, for each of the
last 1,000 panes. A slot keeps its latest point. That bounds the history, and lets several
aggregators write it without talking.
"""

import math
from contextlib import suppress

import msgspec

from pasa_core.model import Model
from pasa_core.reporting.path import comparable, point_of, references_of
from pasa_core.reporting.wander import HistoryPoint
from pasa_core.results.result import Result
from pasa_services.store.connection import Store

_FORMAT = 1
_GROWTH = 1.03
_PANES = 1000


def slot_of(model: Model, point: HistoryPoint) -> bytes:
    """The name of the field in which a point is stored."""
    if model.panes and point.end is not None:
        return b"%d:%d" % (_FORMAT, model.panes.at(point.end) % _PANES)
    return b"%d:%d" % (_FORMAT, math.log(point.n) / math.log(_GROWTH))


def history_point_of(result: Result, counts: dict[int, int]) -> HistoryPoint:
    """A result as a point. `counts` has the records that each partition gave to it."""
    references = references_of(result) if result.coefficients else None
    return HistoryPoint(
        **msgspec.structs.asdict(point_of(result)), counts=counts, references=references
    )


class History:
    """One model's points, held in memory and written through to the store."""

    def __init__(self, store: Store, model: Model) -> None:
        self._store = store
        self._model = model
        self._key = store.history_key(model.fingerprint)
        self._points: dict[bytes, HistoryPoint] | None = None

    def load(self) -> None:
        """Read the stored points. Only the first call that succeeds does anything."""
        if self._points is not None:
            return
        stored = self._store.backend.fields(self._key)
        points = {}
        for slot, value in stored.items():
            with suppress(ValueError):  # A point that cannot be read only leaves a gap.
                if slot.startswith(b"%d:" % _FORMAT):
                    points[slot] = msgspec.json.decode(value, type=HistoryPoint)
        self._points = points

    def add(self, result: Result, counts: dict[int, int]) -> None:
        """Store a result's point in its slot. A result without an estimate has none."""
        point = history_point_of(result, counts)
        if point.coefficients and self._points is not None:
            slot = slot_of(self._model, point)
            previous = self._points.get(slot)
            # An aggregator that restarts finds the last few windows again.
            is_repeat = previous is not None and (previous.end, previous.n) == (point.end, point.n)
            if point.end is not None and is_repeat:
                return
            self._points[slot] = point
            self._store.backend.put(self._key, {slot: msgspec.json.encode(point)})

    def up_to(self, result: Result) -> list[HistoryPoint]:
        """The path that leads to this result, oldest point first.

        Totals go back when Redis does, and points beyond the result are then left out. A window
        that is still open is not stored, and comes last. A point that had other reference levels
        keeps only the coefficients that do not depend on them.
        """
        points = list((self._points or {}).values())
        if result.coefficients:
            references = references_of(result)
            points = [
                comparable(point, result, point.references or references, references)
                for point in points
            ]
        if (window := result.window) is None:
            return sorted(
                (point for point in points if point.n <= result.n), key=lambda point: point.n
            )
        finished = sorted(
            (point for point in points if (point.end or 0) < window.end),
            key=lambda point: point.end or 0,
        )
        if result.coefficients:
            finished.append(history_point_of(result, {}))
        return finished
