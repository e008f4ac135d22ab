"""The stored path of a model's coefficients.

There is one slot for each 3% growth in the number of records or, under a window, for each of the
last 1,000 panes. A slot keeps its latest point. That bounds the history, and lets several
aggregators write it without talking.
"""

import math
from contextlib import suppress

import msgspec
import numpy as np

from pasa_core.model import Model
from pasa_core.reporting.path import point_of
from pasa_core.reporting.wander import Visit
from pasa_core.results.result import Result
from pasa_services.store.connection import Store

_FORMAT = 1
_GROWTH = 1.03
_PANES = 1000


def slot_of(model: Model, point: Visit) -> bytes:
    if model.panes and point.end is not None:
        return b"%d:%d" % (_FORMAT, model.panes.index(np.array([point.end]))[0] % _PANES)
    return b"%d:%d" % (_FORMAT, math.log(point.n) / math.log(_GROWTH))


def visit_of(result: Result, counts: dict[int, int]) -> Visit:
    return Visit(**msgspec.structs.asdict(point_of(result)), counts=counts)


class History:
    def __init__(self, store: Store, model: Model) -> None:
        self._store, self._model = store, model
        self._key = store.history_key(model.fingerprint)
        self._points: dict[bytes, Visit] | None = None

    def load(self) -> None:
        if self._points is not None:
            return
        stored = self._store.backend.fields(self._key)
        points = {}
        for slot, value in stored.items():
            with suppress(ValueError):  # A point that cannot be read only leaves a gap.
                if slot.startswith(b"%d:" % _FORMAT):
                    points[slot] = msgspec.json.decode(value, type=Visit)
        self._points = points

    def add(self, result: Result, counts: dict[int, int]) -> None:
        point = visit_of(result, counts)
        if point.coefficients and self._points is not None:
            slot = slot_of(self._model, point)
            self._points[slot] = point
            self._store.backend.put(self._key, {slot: msgspec.json.encode(point)})

    def up_to(self, result: Result) -> list[Visit]:
        """Totals go back when Redis does. Points beyond the present are then left out.

        A window that is still open is not stored, and comes last.
        """
        points = (self._points or {}).values()
        if (window := result.window) is None:
            return sorted((point for point in points if point.n <= result.n), key=lambda p: p.n)
        finished = sorted(
            (p for p in points if (p.end or 0) < window.end), key=lambda p: p.end or 0
        )
        return finished + [visit_of(result, {})] * bool(result.coefficients)
