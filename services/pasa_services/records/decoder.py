"""Decode a batch of messages once, for every model.

Two readers give any message the same meaning. The compiled scanner takes the batch straight to
columns. What it leaves, and everything where it is not built, gets the plain reading.
"""

import ctypes
import logging
import struct
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from pasa_core.basics.arrays import Ints
from pasa_core.data.columns import Faults, MessageColumns
from pasa_core.data.prepare import Prepared
from pasa_core.data.reasons import CODE
from pasa_core.kernels.library import KERNELS
from pasa_core.model import Model
from pasa_core.native.scanner import ChangeMark, Scanned
from pasa_services import logs
from pasa_services.records.columns import Item, MergedColumns, PlainColumns
from pasa_services.records.findings import (
    UPDATE_AS_NEW_ROW,
    RecordFinding,
    sizes_of_times,
    texts_for_numbers,
    unit_finding,
    wrong_types,
)
from pasa_services.records.message import FLAT_UPDATE, MAX_MESSAGE_BYTES, Insert, read_json
from pasa_services.records.metadata import (
    Headers,
    WithMetadata,
    header_values,
    headers_of,
    is_metadata,
)
from pasa_services.records.registry import SCHEMA_HEADER, Registry, SchemaFindings, schema_id
from pasa_services.records.scanning import LearningScanner

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_TRIES = 0.25  # of a blocking decoder, while a schema is awaited
_BYTES_AT_ONCE = 4 * 2**20  # Decoded objects can take 30 times the space of their text.
_OLD_KEY_HEADER = "__debezium.oldkey"  # on the insert that ends an update of the primary key
_CODES = {**CODE, FLAT_UPDATE: CODE["change_event"]}
_INSERT = 255  # stands among the faults of an `Insert` until its headers have been seen
# The fault for each `ChangeMark` that the scanner can give a record.
_FAULT_BY_MARK = np.array([0, _INSERT, CODE["change_event"], CODE["change_event"]], np.uint8)


@dataclass(frozen=True)
class Decoded:
    """The records of some messages, as columns.

    `origins` gives the index of each record's message. `faults` marks those that cannot be read.
    """

    columns: MessageColumns
    faults: Faults
    origins: Ints
    findings: frozenset[RecordFinding] = frozenset()

    def findings_for(self, model: Model, prepared: Prepared) -> set[RecordFinding]:
        """The findings that a model must keep: those on its fields, and on what it skipped."""
        fields = {name for name, _ in model.fields}
        # What is read as a time is converted by its unit, so a change of unit does no harm there.
        unconverted = {read.name for read in model.reads if read.kind != "time"}
        kept = {finding for finding in self.findings if not finding[0] or finding[0] in unconverted}
        for name in {read.name for read in model.reads if read.kind == "number"}:
            kept.update(sizes_of_times(self.columns, name))
        if len(prepared.rows) < self.columns.size:
            kept.update(
                texts_for_numbers(self.columns, prepared, fields), wrong_types(prepared, fields)
            )
        return kept


class Decoder:
    """Turns messages into the named columns.

    With `blocking`, it sleeps while a schema is awaited, and never changes its mind about one. That
    suits a fit, which reads the same messages in each pass and has no group to get back to.
    """

    def __init__(
        self,
        names: Iterable[str],
        registry: Registry | None = None,
        kernels: ctypes.CDLL | None = KERNELS,
        *,
        blocking: bool = False,
    ) -> None:
        self._names = [name for name in dict.fromkeys(names) if not is_metadata(name)]
        self._registry = registry
        self._blocking = blocking
        self._scanner = None if kernels is None else LearningScanner(kernels, self._names, registry)
        self._schema_findings = SchemaFindings(registry, self._names) if registry else None

    def decode(self, messages: Sequence[Any]) -> Iterator[Decoded]:
        """Decode a batch, in several parts if it is large. Messages have `value()` and `headers()`.

        At a message whose schema is awaited it raises `SchemaAwaitedError`, after giving the
        records before that message. The caller comes back later with the rest.
        """
        values, lengths = _values_and_lengths(messages)
        if lengths.sum() < _BYTES_AT_ONCE:
            yield from self._decode_or_wait(messages, values, lengths, 0)
            return
        part = np.cumsum(lengths) // _BYTES_AT_ONCE
        bounds = [0, *(np.flatnonzero(np.diff(part)) + 1).tolist(), len(values)]
        for start, end in pairwise(bounds):
            span = slice(start, end)
            yield from self._decode_or_wait(messages[span], values[span], lengths[span], start)

    def whole_records(self, messages: Sequence[Any]) -> Iterator[dict[str, Any]]:
        """The records with all their fields, to show a user. It waits for no schema."""
        ids = _schema_ids(headers_of(messages))
        for i, message in enumerate(messages):
            items = self._read(message.value(), ids[i] if ids else None)
            yield from (item for item in items if not isinstance(item, str))

    def _decode_or_wait(
        self, messages: Sequence[Any], values: list[bytes], lengths: Ints, start: int
    ) -> Iterator[Decoded]:
        """Decode one part of a batch, which begins at the index `start`."""
        if self._registry is None:
            yield self._decode(messages, values, lengths, start)
            return
        while True:
            self._registry.begin_batch(skips_are_final=self._blocking)
            decoded = self._decode(messages, values, lengths, start)
            unknown = decoded.origins[decoded.faults == CODE["unknown_schema"]] - start
            # Every one is asked about, so that all their waits begin now.
            awaited = [i for i in unknown.tolist() if _is_awaited(self._registry, messages[i])]
            if not awaited:
                yield decoded
                return
            error = self._registry.awaited_error(_named_schema(messages[awaited[0]]))
            if not self._blocking:
                break
            logs.warn_now_and_then(log, str(error))
            time.sleep(_SECONDS_BETWEEN_TRIES)
        ready = awaited[0]  # the number of messages before the first that must wait
        if ready:
            yield self._decode(messages[:ready], values[:ready], lengths[:ready], start)
        raise error

    def _decode(
        self, messages: Sequence[Any], values: list[bytes], lengths: Ints, start: int
    ) -> Decoded:
        """Scan the messages, and read plainly those that the scanner leaves."""
        # Headers are slow to fetch, so that waits until something needs them.
        headers = cache(partial(headers_of, messages))
        ids = _schema_ids(headers()) if self._registry else []

        def read_plainly(left: Sequence[int]) -> Decoded:
            named = header_values(headers_of([messages[i] for i in left]), SCHEMA_HEADER)
            read = (self._read(messages[i].value(), h) for i, h in zip(left, named, strict=True))
            return _from_items(self._names, dict(zip(left, read, strict=True)))

        if self._scanner is None:
            decoded = read_plainly(range(len(messages)))
        else:
            too_long = np.flatnonzero(lengths > MAX_MESSAGE_BYTES).tolist()
            scanned = self._scanner.scan(values, lengths, ids, too_long)
            decoded = _from_scanned(scanned)
            if scanned.statuses.any():
                decoded = _merge(decoded, read_plainly(np.flatnonzero(scanned.statuses).tolist()))
        if _INSERT in decoded.faults:
            decoded = _with_inserts_settled(decoded, headers())
        if self._schema_findings is not None:
            decoded = replace(
                decoded, findings=decoded.findings | self._schema_findings.of(values, ids)
            )
        columns = WithMetadata(decoded.columns, messages, headers, decoded.origins)
        return replace(decoded, columns=columns, origins=start + decoded.origins)

    def _read(self, value: bytes | None, header: bytes | None) -> list[Item]:
        """The plain reading of one message. `header` is its schema header, if it has one."""
        if value is None:
            return ["tombstone"]
        if len(value) > MAX_MESSAGE_BYTES:
            return ["too_long"]
        names_schema = header or (len(value) > 5 and value[0] == 0 and schema_id(value))
        if names_schema and self._registry is not None:
            return self._registry.read(value, header)
        items = read_json(value)
        return ["needs_registry"] if names_schema and items == ["malformed"] else items


def _values_and_lengths(messages: Sequence[Any]) -> tuple[list[bytes], Ints]:
    """Each message's value and its length. A tombstone's value is given as empty.

    This runs for every message, so it is written to need no loop in Python over them.
    """
    values = list(map(type(messages[0]).value, messages))
    lengths: list[int] = []
    rest = map(len, values)
    while len(lengths) < len(values):
        try:
            lengths.extend(rest)  # After an error the list keeps what it got, and `rest` goes on.
        except TypeError:
            values[len(lengths)] = b""
            lengths.append(0)
    return values, np.frombuffer(struct.pack(f"{len(lengths)}q", *lengths), np.int64).copy()


def _any_has_header(headers: list[Headers], name: str) -> bool:
    return name in map(itemgetter(0), chain.from_iterable(filter(None, headers)))


def _schema_ids(headers: list[Headers]) -> list[bytes | None]:
    """Each message's schema header, unless none has one."""
    return header_values(headers, SCHEMA_HEADER) if _any_has_header(headers, SCHEMA_HEADER) else []


def _named_schema(message: Any) -> bytes:
    (header,) = header_values(headers_of([message]), SCHEMA_HEADER)
    return schema_id(header or message.value())


def _is_awaited(registry: Registry, message: Any) -> bool:
    """Whether a message whose schema is not at hand must wait for it."""
    kind, milliseconds = message.timestamp() if hasattr(message, "timestamp") else (0, 0)
    age = time.time() - milliseconds / 1000 if kind else None  # Kind 0 is no timestamp.
    return registry.is_awaited(_named_schema(message), age)


def _with_inserts_settled(decoded: Decoded, headers: list[Headers]) -> Decoded:
    """Accept Debezium's inserts, except those that are really a change of a primary key."""
    inserts = decoded.faults == _INSERT
    faults = decoded.faults * ~inserts
    if _any_has_header(headers, _OLD_KEY_HEADER):
        has_old_key = np.array([_OLD_KEY_HEADER in dict(each or ()) for each in headers])
        moved = inserts & has_old_key[decoded.origins]
        if moved.any():
            faults[moved] = CODE["change_event"]
            return replace(decoded, faults=faults, findings=decoded.findings | {UPDATE_AS_NEW_ROW})
    return replace(decoded, faults=faults)


def _from_items(names: list[str], items_by_message: dict[int, list[Item]]) -> Decoded:
    """The records that the plain reading gave, for the messages at these indexes."""
    items = list(chain.from_iterable(items_by_message.values()))
    codes = (
        _CODES[item] if isinstance(item, str) else _INSERT if isinstance(item, Insert) else 0
        for item in items
    )
    faults = np.fromiter(codes, np.uint8, len(items))
    origins = np.repeat(list(items_by_message), list(map(len, items_by_message.values())))
    columns = PlainColumns(names, items)
    findings = _findings_of(columns.units_seen(), FLAT_UPDATE in items)
    return Decoded(columns, faults, origins, findings)


def _from_scanned(scanned: Scanned) -> Decoded:
    findings = _findings_of(scanned.columns.units_seen(), ChangeMark.FLAT_CHANGE in scanned.changes)
    return Decoded(scanned.columns, _FAULT_BY_MARK.take(scanned.changes), scanned.origins, findings)


def _findings_of(
    units: list[tuple[str, float]], has_flat_updates: bool
) -> frozenset[RecordFinding]:
    findings = {unit_finding(name, seconds) for name, seconds in units}
    if has_flat_updates:
        findings.add(UPDATE_AS_NEW_ROW)
    return frozenset(findings)


def _merge(scanned: Decoded, plain: Decoded) -> Decoded:
    """Put each plainly read message's records in the place of the blank that the scanner left."""
    blanks = np.searchsorted(scanned.origins, plain.origins)
    findings = scanned.findings | plain.findings
    are_all_bad = plain.faults.all() and _INSERT not in plain.faults
    one_record_each = np.diff(blanks).all()
    if are_all_bad and one_record_each:  # Then there are only faults to put in, and no values.
        scanned.faults[blanks] = plain.faults
        return replace(scanned, findings=findings)
    origins = np.concatenate([scanned.origins, plain.origins])
    kept = np.delete(np.arange(len(origins)), blanks)
    order = kept[np.argsort(origins[kept], kind="stable")]
    faults = np.concatenate([scanned.faults, plain.faults])[order]
    columns = MergedColumns(scanned.columns, plain.columns, order)
    return Decoded(columns, faults, origins[order], findings)
