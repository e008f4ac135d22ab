"""Columns of records that a library has decoded. The scanners are held to these."""

import math
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.data.columns import Labels, MessageColumns, Numbers, Texts, ValueColumns, nested

# A record, or the reason it is skipped.
Item = dict[str, Any] | str


class Timed(NamedTuple):
    """A number that its schema calls a time since 1970. `unit` is the seconds in one."""

    number: float
    unit: float


class PlainColumns:
    def __init__(self, names: Sequence[str], items: Sequence[Item]) -> None:
        self.size = len(items)
        records = [{} if isinstance(item, str) else item for item in items]
        self._units: dict[str, Floats] = {}
        columns = {name: self._column(records, name) for name in names}
        self._values = ValueColumns(self.size, columns.__getitem__)

    def _column(self, records: list[dict[str, Any]], name: str) -> list[Any]:
        values = list(map(nested if "." in name else dict.get, records, repeat(name)))
        types = set(map(type, values))
        if Timed in types:
            self._units[name] = np.array([v.unit if type(v) is Timed else math.nan for v in values])
            values = [v.number if type(v) is Timed else v for v in values]
        # Python would read b"12" as a number. No model accepts a list.
        return [[] if type(v) is bytes else v for v in values] if bytes in types else values

    def units_seen(self) -> list[tuple[str, float]]:
        """Each column's name with every unit that it has."""
        return [
            (name, unit)
            for name, units in self._units.items()
            for unit in set(units[~np.isnan(units)].tolist())
        ]

    def numbers(self, name: str) -> Numbers:
        return self._values.numbers(name)._replace(units=self._units.get(name))

    def labels(self, name: str) -> Labels:
        return self._values.labels(name)

    def levels_at(self, name: str, rows: Ints) -> list[str]:
        return self._values.levels_at(name, rows)

    def texts(self, name: str) -> Texts:
        return self._values.texts(name)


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
