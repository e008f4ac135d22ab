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
    if model.panes and point.end is not None:
        return b"%d:%d" % (_FORMAT, model.panes.at(point.end) % _PANES)
    return b"%d:%d" % (_FORMAT, math.log(point.n) / math.log(_GROWTH))


def visit_of(result: Result, counts: dict[int, int]) -> HistoryPoint:
    references = references_of(result) if result.coefficients else None
    return HistoryPoint(
        **msgspec.structs.asdict(point_of(result)), counts=counts, references=references
    )


class History:
    def __init__(self, store: Store, model: Model) -> None:
        self._store, self._model = store, model
        self._key = store.history_key(model.fingerprint)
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

    def add(self, result: Result, counts: dict[int, int]) -> None:
        point = visit_of(result, counts)
        if point.coefficients and self._points is not None:
            slot = slot_of(self._model, point)
            known = self._points.get(slot)
            if point.end is not None and known and (known.end, known.n) == (point.end, point.n):
                return  # An aggregator that restarts finds the last few windows again.
            self._points[slot] = point
            self._store.backend.put(self._key, {slot: msgspec.json.encode(point)})

    def up_to(self, result: Result) -> list[HistoryPoint]:
        """Totals go back when Redis does. Points beyond the present are then left out.

        A window that is still open is not stored, and comes last. A point that had other reference
        levels keeps only the coefficients that do not depend on them.
        """
        points = list((self._points or {}).values())
        if result.coefficients:
            wanted = references_of(result)
            points = [comparable(p, result, p.references or wanted, wanted) for p in points]
        if (window := result.window) is None:
            return sorted((point for point in points if point.n <= result.n), key=lambda p: p.n)
        finished = sorted(
            (p for p in points if (p.end or 0) < window.end), key=lambda p: p.end or 0
        )
        return finished + [visit_of(result, {})] * bool(result.coefficients)
