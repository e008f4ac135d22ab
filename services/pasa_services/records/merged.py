"""The columns of a batch whose records were read in two ways."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pasa_core.basics.arrays import Ints
from pasa_core.data.columns import Labels, MessageColumns, Numbers, Texts


class MergedColumns:
    """`order` picks from the first's records followed by the second's."""

    def __init__(self, first: MessageColumns, second: MessageColumns, order: Ints) -> None:
        self.size, self._parts, self._order = len(order), (first, second), order

    def numbers(self, name: str) -> Numbers:
        a, b = (part.numbers(name) for part in self._parts)
        faults = self._optional(a.faults, b.faults, np.uint8(0))
        units = self._optional(a.units, b.units, np.nan)
        return Numbers(self._pick(a.values, b.values), faults, units)

    def labels(self, name: str) -> Labels:
        a, b = (part.labels(name) for part in self._parts)
        faults = self._optional(a.faults, b.faults, np.uint8(0))
        return Labels(self._pick(a.codes, b.codes + len(a.levels)), a.levels + b.levels, faults)

    def levels_at(self, name: str, rows: Ints) -> list[str]:
        (a, b), places = self._parts, self._order[rows]
        own = places < a.size
        return a.levels_at(name, places[own]) + b.levels_at(name, places[~own] - a.size)

    def texts(self, name: str) -> Texts:
        a, b = (part.texts(name) for part in self._parts)
        starts = self._pick(a.starts, b.starts + len(a.data))
        faults = self._optional(a.faults, b.faults, np.uint8(0))
        return Texts(a.data + b.data, starts, self._pick(a.lengths, b.lengths), faults)

    def _pick(self, first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([first, second])[self._order]

    def _optional(
        self, first: NDArray[Any] | None, second: NDArray[Any] | None, blank: Any
    ) -> NDArray[Any] | None:
        if first is None and second is None:
            return None
        sizes = [part.size for part in self._parts]
        return self._pick(
            np.full(sizes[0], blank) if first is None else first,
            np.full(sizes[1], blank) if second is None else second,
        )
