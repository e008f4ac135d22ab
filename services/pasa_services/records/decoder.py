"""Decode a batch of messages once, for every model.

Three readers give any message the same meaning. The compiled scanner takes batches of flat
objects, msgspec takes other batches, and what either leaves gets the full reading in `message`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from pasa_core.arrays import Ints
from pasa_core.data.columns import Columns, Faults, record_columns
from pasa_core.data.prepare import Prepared
from pasa_core.data.reasons import CODE
from pasa_core.model import Model
from pasa_core.native.library import KERNELS
from pasa_core.native.scanned import ScannedColumns
from pasa_services.records.merged import MergedColumns
from pasa_services.records.message import Item, read_json
from pasa_services.records.objects import ObjectReader
from pasa_services.records.registry import SCHEMA_HEADER, Registry
from pasa_services.records.remarks import Remark, sizes_of_times, texts_for_numbers
from pasa_services.records.screening import MAX_MESSAGE_BYTES, may_be_too_deep, unreadable

_BYTES_AT_ONCE = 4 * 2**20  # Decoded objects can take 30 times the space of their text.
_MOSTLY_FLAT = 0.8


@dataclass(frozen=True)
class Decoded:
    """`origins` gives each record's message. `faults` marks the records that cannot be read."""

    columns: Columns
    faults: Faults
    origins: Ints
    remarks: frozenset[Remark] = frozenset()

    def remarks_for(self, model: Model, prepared: Prepared) -> set[Remark]:
        """What a model keeps: the `remarks` that bear on it, and those on what it made of them."""
        fields = {name for name, _ in model.fields}
        found = {remark for remark in self.remarks if not remark[0] or remark[0] in fields}
        for name, as_text in model.fields:
            if not as_text:
                found.update(sizes_of_times(self.columns, name))
        if len(prepared.rows) < self.columns.size:
            found.update(texts_for_numbers(self.columns, prepared, fields))
        return found


class Decoder:
    def __init__(self, names: Iterable[str], registry: Registry | None = None) -> None:
        self._names = list(dict.fromkeys(names))
        self._objects, self._registry = ObjectReader(self._names), registry

    def decode(self, messages: Sequence[Any]) -> Iterator[Decoded]:
        """Messages have `value()` and `headers()`. Large batches come in several parts."""
        values = list(map(type(messages[0]).value, messages))
        try:
            lengths = np.fromiter(map(len, values), np.int64, len(values))
        except TypeError:
            values = [value or b"" for value in values]
            lengths = np.fromiter(map(len, values), np.int64, len(values))
        part = np.cumsum(lengths) // _BYTES_AT_ONCE
        cuts = [0, *(np.flatnonzero(np.diff(part)) + 1).tolist(), len(values)]
        for start, end in pairwise(cuts):
            columns, left = self._read_quickly(values[start:end], lengths[start:end])
            if self._registry is not None:
                headers = map(_schema_header, messages[start:end])
                left |= {i for i, header in enumerate(headers) if header}
            yield _merge(columns, {i: self._read(messages[start + i]) for i in sorted(left)}, start)

    def _read_quickly(self, values: list[bytes], lengths: Ints) -> tuple[Columns, set[int]]:
        """A record for each message, and the messages for which that record will not do."""
        joined = b"\n".join(values)
        if left := unreadable(values, joined, lengths):
            values = [b"" if i in left else value for i, value in enumerate(values)]
            lengths = np.fromiter(map(len, values), np.int64, len(values))
            joined = b"\n".join(values)
        if KERNELS is not None:
            scanned = ScannedColumns(KERNELS, self._names, joined, lengths)
            if scanned.plain.mean() >= _MOSTLY_FLAT:
                return scanned, set(np.flatnonzero(~scanned.plain).tolist())
        for i in may_be_too_deep(joined, lengths):
            values[i] = b""
        return self._objects.read(values)

    def _read(self, message: Any) -> list[Item]:
        value = message.value()
        if value is None:
            return ["tombstone"]
        if len(value) > MAX_MESSAGE_BYTES:
            return ["too_long"]
        header = _schema_header(message)
        framed = len(value) > 5 and value[0] == 0
        if self._registry is not None and (header or framed):
            return self._registry.read(value, header)
        items = read_json(value)
        return ["needs_registry"] if (header or framed) and items == ["malformed"] else items


def _merge(quick: Columns, read: dict[int, list[Item]], start: int) -> Decoded:
    """Put each fully read message's items in the place of its quick record."""
    if not read:
        return Decoded(quick, np.zeros(quick.size, np.uint8), start + np.arange(quick.size))
    counts, replaced = np.ones(quick.size, np.int64), np.zeros(quick.size, bool)
    counts[list(read)], replaced[list(read)] = list(map(len, read.values())), True
    origins = np.repeat(np.arange(quick.size), counts)
    items, places = [item for found in read.values() for item in found], replaced[origins]
    order, faults = origins.copy(), np.zeros(len(origins), np.uint8)
    order[places] = quick.size + np.arange(len(items))
    faults[places] = [CODE[item if isinstance(item, str) else ""] for item in items]
    full = record_columns([{} if isinstance(item, str) else item for item in items])
    return Decoded(MergedColumns(quick, full, order), faults, start + origins)


def _schema_header(message: Any) -> bytes | None:
    try:
        headers = message.headers()
    except (UnicodeDecodeError, SystemError):  # as the client reports a key that is not UTF-8
        return None
    return dict(headers).get(SCHEMA_HEADER) if headers else None
