"""Columns read from flat JSON objects by scan.c, with no Python object for any value."""

import ctypes
from collections.abc import Sequence

import msgspec
import numpy as np

from pasa_core.arrays import Ints
from pasa_core.data.columns import Labels, Numbers, Texts, ValueColumns, labels_of

_LONG, _POINTER = ctypes.c_int64, ctypes.c_void_p


class ScannedColumns:
    """`text` is the messages with one byte between them. Where not `plain`, all is missing."""

    def __init__(
        self, kernels: ctypes.CDLL, keys: Sequence[str], text: bytes, lengths: Ints
    ) -> None:
        lengths = np.ascontiguousarray(lengths, np.int64)
        if lengths.min() < 0 or not int(lengths.sum()) + len(lengths) - 1 == len(text) < 2**31:
            raise ValueError("The lengths do not describe the text.")
        self.size, self._kernels, self._text = len(lengths), kernels, text
        self._rows = {key: row for row, key in enumerate(keys)}
        self._tokens = np.zeros((len(keys), self.size, 2), np.int32)
        self._values = np.full((len(keys), self.size), np.nan)
        self.plain = np.zeros(self.size, bool)
        names = [key.encode() for key in keys]
        sizes = np.array([len(name) for name in names], np.int32)
        places = np.ascontiguousarray(np.array([np.cumsum(sizes) - sizes, sizes]).T, np.int32)
        kernels.scan.argtypes = [_POINTER, _POINTER, _LONG] * 2 + [_POINTER] * 3
        kernels.number_tokens.argtypes = [_POINTER, *[_POINTER, _LONG] * 2, _POINTER, _POINTER]
        kernels.scan(
            *(text, lengths.ctypes.data, self.size, b"".join(names), places.ctypes.data, len(keys)),
            *(array.ctypes.data for array in (self._tokens, self._values, self.plain)),
        )
        self._labels: dict[str, Labels] = {}

    def numbers(self, name: str) -> Numbers:
        values, tokens = self._values[self._rows[name]], self._tokens[self._rows[name]]
        unread = np.flatnonzero(np.isnan(values))
        if not len(texts := unread[tokens[unread, 1] > 0]):
            return Numbers(values)
        found = ValueColumns(len(texts), lambda _: self._decoded(tokens[texts])).numbers(name)
        values, faults = values.copy(), np.zeros(self.size, np.uint8)
        values[texts], faults[texts] = found.values, 0 if found.faults is None else found.faults
        return Numbers(values, faults)

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            tokens, size = self._tokens[self._rows[name]], 2 << self.size.bit_length()
            slots, (codes, firsts) = np.zeros(size, np.int32), np.empty((2, self.size), np.int32)
            distinct = self._kernels.number_tokens(
                *(self._text, tokens.ctypes.data, self.size, slots.ctypes.data, size),
                *(codes.ctypes.data, firsts.ctypes.data),
            )
            self._labels[name] = labels_of(codes, self._decoded(tokens[firsts[:distinct]]))
        return self._labels[name]

    def texts(self, name: str) -> Texts:
        return Texts.of(self.labels(name))

    def _decoded(self, tokens: Ints) -> list[object]:
        pieces = (
            self._text[start : start + length] or b"null" for start, length in tokens.tolist()
        )
        return msgspec.json.decode(b"[" + b",".join(pieces) + b"]", type=list[object])
