"""Decode JSON objects with msgspec, each by itself, into just the fields that models read."""

from collections.abc import Sequence
from functools import partial, reduce
from operator import iadd
from typing import Any

import msgspec

from pasa_core.data.columns import ValueColumns, nested
from pasa_services.records.message import DEBEZIUM_OPERATIONS


class ObjectReader:
    def __init__(self, names: Sequence[str]) -> None:
        keys = (key for name in names for key in (name, name.partition(".")[0]))
        self._keys = list(dict.fromkeys([*keys, "payload", "op"]))
        attributes = [f"f{i}" for i in range(len(self._keys))]
        # msgspec cannot match a key that needs escaping.
        self._usable = all(msgspec.json.encode(key)[1:-1] == key.encode() for key in self._keys)
        record: Any = msgspec.defstruct(
            "Record",
            [(attribute, Any, None) for attribute in attributes],
            rename=dict(zip(attributes, self._keys, strict=True)) if self._usable else None,
            gc=False,
        )
        self._decode = msgspec.json.Decoder(record).decode

    def read(self, values: list[bytes]) -> tuple[ValueColumns, set[int]]:
        """The columns, and the messages that need the full reading."""
        cells, failed = self._cells(values)
        left = failed | self._enveloped(cells) if self._usable else set(range(len(values)))
        return ValueColumns(len(values), partial(self._column, cells)), left

    def _cells(self, values: list[bytes]) -> tuple[list[Any], set[int]]:
        """Every record's value for each key, in one flat list, so that a column is a slice.

        After an error the list keeps what was decoded, and the iterator goes on.
        """
        cells: list[Any] = []
        failed, width = set(), len(self._keys)
        rest = map(msgspec.structs.astuple, map(self._decode, values))
        while len(cells) < width * len(values):
            try:
                reduce(iadd, rest, cells)
            except (ValueError, RecursionError):
                failed.add(len(cells) // width)
                cells += [None] * width
        return cells, failed

    def _under(self, cells: list[Any], key: str) -> list[Any]:
        return cells[self._keys.index(key) :: len(self._keys)]

    def _enveloped(self, cells: list[Any]) -> set[int]:
        found: set[int] = set()
        if any(payloads := self._under(cells, "payload")):
            found |= {i for i, payload in enumerate(payloads) if payload}
        if any(operations := self._under(cells, "op")):
            found |= {i for i, op in enumerate(operations) if op in DEBEZIUM_OPERATIONS}
        return found

    def _column(self, cells: list[Any], name: str) -> list[Any]:
        head, dot, rest = name.partition(".")
        if not dot:
            return self._under(cells, name)
        pairs = zip(self._under(cells, name), self._under(cells, head), strict=True)
        return [nested(parent, rest) if value is None else value for value, parent in pairs]
