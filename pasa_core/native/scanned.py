"""Columns of the cells that a scanner gives, with no Python object for a usual value."""

import ctypes
from collections.abc import Sequence
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.basics.limits import MAX_LEVEL_LENGTH
from pasa_core.data.columns import Labels, Numbers, Texts, ValueColumns, labels_of
from pasa_core.data.reasons import CODE
from pasa_core.kernels.columns import address
from pasa_core.native.scan_plans import PADDING, UNITS

# As in scan.h. `bits` is an integer, a double, or the address of `length` bytes of text.
CELL = np.dtype([("bits", "i8"), ("length", "i4"), ("kind", "u1"), ("unit", "u1")], align=True)
Cells = NDArray[np.void]

_Kind = IntEnum("_Kind", "ABSENT BOOLEAN INTEGER REAL TEXT DIGITS BYTES LIST OBJECT", start=0)
_Verdict = IntEnum("_Verdict", "READ ODD TIME_AS_TEXT", start=0)
_LONGEST_INTEGER = 20
_LONG, _POINTER = ctypes.c_int64, ctypes.c_void_p


class ScannedColumns:
    """`cells` has a row for each name. `holders` own the text that they point to."""

    def __init__(
        self,
        kernels: ctypes.CDLL,
        names: Sequence[str],
        cells: Cells,
        has_units: bool,
        holders: object,
    ) -> None:
        if kernels.spell_cells.argtypes is None:
            kernels.cell_numbers.argtypes = [_POINTER, _LONG, _POINTER, _POINTER]
            kernels.number_cells.argtypes = [*[_POINTER, _LONG] * 2, _POINTER, _POINTER]
            kernels.cell_numbers.restype = kernels.number_cells.restype = _LONG
            kernels.spell_cells.argtypes = [_POINTER, _LONG, _LONG, _POINTER, _POINTER]
        self.size: int = cells.shape[1]
        self._kernels, self._has_units, self._holders = kernels, has_units, holders
        self._cells = dict(zip(names, cells, strict=True))
        self._numbers: dict[str, Numbers] = {}
        self._labels: dict[str, Labels] = {}

    @staticmethod
    def of_texts(kernels: ctypes.CDLL, name: str, texts: list[bytes]) -> "ScannedColumns":
        """One column, from valid UTF-8."""
        text = np.frombuffer(b"".join([*texts, PADDING]), np.uint8)
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        cells = np.zeros((1, len(texts)), CELL)
        cells["bits"] = address(text) + np.cumsum(lengths) - lengths
        cells["length"], cells["kind"] = lengths, _Kind.TEXT
        return ScannedColumns(kernels, [name], cells, has_units=False, holders=text)

    def units_seen(self) -> list[tuple[str, float]]:
        """Each column's name with every unit that it has."""
        return [
            (name, UNITS[unit])
            for name, cells in self._cells.items()
            if self._has_units and cells["unit"].any()
            for unit in np.flatnonzero(np.bincount(cells["unit"])).tolist()
            if unit
        ]

    def numbers(self, name: str) -> Numbers:
        if name not in self._numbers:
            self._numbers[name] = self._to_numbers(self._cells[name])
        return self._numbers[name]

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            self._labels[name] = labels_of(*self._distinct(self._cells[name]))
        return self._labels[name]

    def levels_at(self, name: str, rows: Ints) -> list[str]:
        return labels_of(*self._distinct(self._cells[name][rows])).levels

    def texts(self, name: str) -> Texts:
        cells = self._cells[name]
        room = np.clip(cells["length"], _LONGEST_INTEGER, MAX_LEVEL_LENGTH).sum()
        spelled, lengths = np.empty(room, np.uint8), np.empty(self.size, np.int64)
        self._kernels.spell_cells(
            address(cells), self.size, MAX_LEVEL_LENGTH, address(spelled), address(lengths)
        )
        data, starts = spelled[: lengths.sum()].tobytes(), np.cumsum(lengths) - lengths
        if lengths.all():
            return Texts(data, starts, lengths)
        odd, faults = np.flatnonzero(lengths == 0), np.zeros(self.size, np.uint8)
        rest = Texts.of(labels_of(*self._distinct(cells[odd])))
        starts[odd], lengths[odd] = rest.starts + len(data), rest.lengths
        faults[odd] = 0 if rest.faults is None else rest.faults
        return Texts(data + rest.data, starts, lengths, faults)

    def _to_numbers(self, cells: Cells) -> Numbers:
        values, verdicts = np.empty(self.size), np.empty(self.size, np.uint8)
        if not self._kernels.cell_numbers(
            address(cells), self.size, address(values), address(verdicts)
        ):
            return Numbers(values, None, self._units(cells))
        faults = (verdicts == _Verdict.TIME_AS_TEXT) * CODE["not_a_number"]
        if len(odd := np.flatnonzero(verdicts == _Verdict.ODD)):
            codes, distinct = self._distinct(cells[odd])
            found = ValueColumns(len(distinct), lambda _: distinct).numbers("")
            values[odd] = found.values[codes]
            faults[odd] = 0 if found.faults is None else found.faults[codes]
        return Numbers(values, faults, self._units(cells))

    def _units(self, cells: Cells) -> Floats | None:
        if not (self._has_units and cells["unit"].any()):
            return None
        units: Floats = np.array(UNITS)[cells["unit"]]
        return units

    def _distinct(self, cells: Cells) -> tuple[Ints, list[object]]:
        """Each cell's place among the distinct values, and those as the plain reader has them."""
        size = 2 << len(cells).bit_length()
        slots, (codes, firsts) = np.zeros(size, np.int32), np.empty((2, len(cells)), np.int32)
        count = self._kernels.number_cells(
            *(address(cells), len(cells), address(slots), size),
            *(address(codes), address(firsts)),
        )
        distinct = cells[firsts[:count]]
        reals = distinct["bits"].view(np.float64).tolist()
        return codes, list(map(_value, distinct.tolist(), reals))


def _value(cell: tuple[int, int, int, int], real: float) -> object:
    bits, length, kind, _ = cell
    match kind:
        case _Kind.TEXT:
            return ctypes.string_at(bits, length).decode()
        case _Kind.INTEGER:
            return bits
        case _Kind.REAL:
            return real
        case _Kind.BOOLEAN:
            return bool(bits)
        case _Kind.DIGITS:
            return int(ctypes.string_at(bits, length))
        case _Kind.ABSENT:
            return None
    return []
