"""Decode a batch of messages once, for every model.

Plain JSON objects go through msgspec, in C, straight into the fields that models read. Each
message is decoded alone, so none can shift another. The rest take the path in `message`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from operator import iadd
from typing import Any

import msgspec
import numpy as np

from pasa_core.arrays import Ints
from pasa_core.data.columns import Faults, ValueColumns, nested
from pasa_core.data.reasons import CODE
from pasa_services.records.message import DEBEZIUM_OPERATIONS, Item, read_json
from pasa_services.records.registry import SCHEMA_HEADER, Registry
from pasa_services.records.screening import MAX_MESSAGE_BYTES, suspects

_BYTES_AT_ONCE = 4 * 2**20  # Decoded objects can take 30 times the space of their text.


@dataclass(frozen=True)
class Decoded:
    """`origins` gives each record's message. `faults` marks the records that cannot be read."""

    columns: ValueColumns
    faults: Faults
    origins: Ints


class Decoder:
    def __init__(self, names: Iterable[str], registry: Registry | None = None) -> None:
        keys = (key for name in names for key in (name, name.partition(".")[0]))
        self._keys = list(dict.fromkeys(["payload", "op", *keys]))
        attributes = [f"f{i}" for i in range(len(self._keys))]
        # msgspec cannot match a key that needs escaping.
        self._fast = all(msgspec.json.encode(key)[1:-1] == key.encode() for key in self._keys)
        record: Any = msgspec.defstruct(
            "Record",
            [(attribute, Any, None) for attribute in attributes],
            rename=dict(zip(attributes, self._keys, strict=True)) if self._fast else None,
            gc=False,
        )
        self._decode = msgspec.json.Decoder(record).decode
        self._blank = (None,) * len(self._keys)
        self._registry = registry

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
            yield self._decode_part(
                messages[start:end], values[start:end], lengths[start:end], start
            )

    def _decode_part(
        self, messages: Sequence[Any], values: list[bytes], lengths: Ints, start: int
    ) -> Decoded:
        unusual = suspects(values, lengths) if self._fast else set(range(len(values)))
        if self._registry is not None:
            unusual |= {i for i, header in enumerate(map(_schema_header, messages)) if header}
        for i in unusual:
            values[i] = b"{}"
        cells = self._plain(values, unusual)
        unusual |= self._enveloped(cells)
        counts = np.ones(len(values), np.int64)
        faults: dict[int, np.uint8] = {}
        if unusual:
            items = {i: self._read(messages[i]) for i in sorted(unusual)}
            counts[list(items)] = list(map(len, items.values()))
            cells, faults = self._splice(cells, items)
        codes = np.zeros(len(cells) // len(self._keys), np.uint8)
        codes[list(faults)] = list(faults.values())
        columns = ValueColumns(len(codes), partial(self._column, cells))
        return Decoded(columns, codes, np.repeat(np.arange(start, start + len(values)), counts))

    def _plain(self, values: list[bytes], failed: set[int]) -> list[Any]:
        """Every record's value for each key, in one flat list, so that a column is a slice.

        After an error the list keeps what was decoded, and the iterator goes on.
        """
        cells: list[Any] = []
        rest, width = map(msgspec.structs.astuple, map(self._decode, values)), len(self._keys)
        while len(cells) < width * len(values):
            try:
                reduce(iadd, rest, cells)
            except (ValueError, RecursionError):
                failed.add(len(cells) // width)
                cells += self._blank
        return cells

    def _under(self, cells: list[Any], key: str) -> list[Any]:
        return cells[self._keys.index(key) :: len(self._keys)]

    def _enveloped(self, cells: list[Any]) -> set[int]:
        found: set[int] = set()
        if any(payloads := self._under(cells, "payload")):
            found |= {i for i, payload in enumerate(payloads) if payload}
        if any(operations := self._under(cells, "op")):
            found |= {i for i, op in enumerate(operations) if op in DEBEZIUM_OPERATIONS}
        return found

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

    def _splice(
        self, plain: list[Any], items: dict[int, list[Item]]
    ) -> tuple[list[Any], dict[int, np.uint8]]:
        cells: list[Any] = []
        faults, done, width = {}, 0, len(self._keys)
        for i, found in items.items():
            cells += plain[done * width : i * width]
            for item in found:
                if isinstance(item, str):
                    faults[len(cells) // width] = CODE[item]
                cells += self._blank if isinstance(item, str) else map(item.get, self._keys)
            done = i + 1
        return cells + plain[done * width :], faults

    def _column(self, cells: list[Any], name: str) -> list[Any]:
        head, dot, rest = name.partition(".")
        if not dot:
            return self._under(cells, name)
        pairs = zip(self._under(cells, name), self._under(cells, head), strict=True)
        return [nested(parent, rest) if value is None else value for value, parent in pairs]


def _schema_header(message: Any) -> bytes | None:
    try:
        headers = message.headers()
    except (UnicodeDecodeError, SystemError):  # as the client reports a key that is not UTF-8
        return None
    return dict(headers).get(SCHEMA_HEADER) if headers else None
