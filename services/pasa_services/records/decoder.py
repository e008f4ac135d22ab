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
from itertools import chain, pairwise, starmap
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
    DISGUISED_CHANGE,
    Finding,
    sizes_of_times,
    texts_for_numbers,
    unit_finding,
    wrong_types,
)
from pasa_services.records.message import DISGUISED, MAX_MESSAGE_BYTES, Insert, read_json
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
_CODES = {**CODE, DISGUISED: CODE["change_event"]}
_INSERT = 255  # stands among the faults of an `Insert` until its headers have been seen
_BY_CHANGE = np.array([0, _INSERT, CODE["change_event"], CODE["change_event"]], np.uint8)


@dataclass(frozen=True)
class Decoded:
    """`origins` gives each record's message. `faults` marks the records that cannot be read."""

    columns: MessageColumns
    faults: Faults
    origins: Ints
    findings: frozenset[Finding] = frozenset()

    def findings_for(self, model: Model, prepared: Prepared) -> set[Finding]:
        """What a model keeps: the `findings` that bear on it, and those on what it made of them."""
        fields = {name for name, _ in model.fields}
        # What is read as a time is converted by its unit, so a change of unit does no harm there.
        as_they_came = {read.name for read in model.reads if read.kind != "time"}
        found = {
            finding for finding in self.findings if not finding[0] or finding[0] in as_they_came
        }
        for name in {read.name for read in model.reads if read.kind == "number"}:
            found.update(sizes_of_times(self.columns, name))
        if len(prepared.rows) < self.columns.size:
            found.update(
                texts_for_numbers(self.columns, prepared, fields), wrong_types(prepared, fields)
            )
        return found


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
        """Messages have `value()` and `headers()`. Large batches come in several parts.

        At a message whose schema is awaited it raises `SchemaAwaitedError`, after giving the
        records before that message. The caller comes back later with the rest.
        """
        values, lengths = _values_and_lengths(messages)
        if lengths.sum() < _BYTES_AT_ONCE:
            yield from self._decode_or_wait(messages, values, lengths, 0)
            return
        part = np.cumsum(lengths) // _BYTES_AT_ONCE
        cuts = [0, *(np.flatnonzero(np.diff(part)) + 1).tolist(), len(values)]
        for start, end in pairwise(cuts):
            span = slice(start, end)
            yield from self._decode_or_wait(messages[span], values[span], lengths[span], start)

    def whole_records(self, messages: Sequence[Any]) -> Iterator[dict[str, Any]]:
        """With every field, to show a user what the topic holds. It waits for no schema."""
        ids = _schema_ids(headers_of(messages))
        for i, message in enumerate(messages):
            items = self._read(message.value(), ids[i] if ids else None)
            yield from (item for item in items if not isinstance(item, str))

    def _decode_or_wait(
        self, messages: Sequence[Any], values: list[bytes], lengths: Ints, start: int
    ) -> Iterator[Decoded]:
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
        if ready := awaited[0]:
            yield self._decode(messages[:ready], values[:ready], lengths[:ready], start)
        raise error

    def _decode(
        self, messages: Sequence[Any], values: list[bytes], lengths: Ints, start: int
    ) -> Decoded:
        # Headers are slow to fetch, so that waits until something needs them.
        headers = cache(partial(headers_of, messages))
        ids = _schema_ids(headers()) if self._registry else []

        def plainly(left: Sequence[int]) -> Decoded:
            named = header_values(headers_of([messages[i] for i in left]), SCHEMA_HEADER)
            read = (self._read(messages[i].value(), h) for i, h in zip(left, named, strict=True))
            return _plain(self._names, dict(zip(left, read, strict=True)))

        if self._scanner is None:
            found = plainly(range(len(messages)))
        else:
            too_long = np.flatnonzero(lengths > MAX_MESSAGE_BYTES).tolist()
            found = _quick(scanned := self._scanner.scan(values, lengths, ids, too_long))
            if scanned.statuses.any():
                found = _merge(found, plainly(np.flatnonzero(scanned.statuses).tolist()))
        if _INSERT in found.faults:
            found = _with_inserts_settled(found, headers())
        if self._schema_findings is not None:
            found = replace(found, findings=found.findings | self._schema_findings.of(values, ids))
        columns = WithMetadata(found.columns, messages, headers, found.origins)
        return replace(found, columns=columns, origins=start + found.origins)

    def _read(self, value: bytes | None, header: bytes | None) -> list[Item]:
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
    """A tombstone's value is given as empty."""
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


def _any_has(headers: list[Headers], name: str) -> bool:
    return name in map(itemgetter(0), chain.from_iterable(filter(None, headers)))


def _schema_ids(headers: list[Headers]) -> list[bytes | None]:
    """Each message's schema header, unless none has one."""
    return header_values(headers, SCHEMA_HEADER) if _any_has(headers, SCHEMA_HEADER) else []


def _named_schema(message: Any) -> bytes:
    (header,) = header_values(headers_of([message]), SCHEMA_HEADER)
    return schema_id(header or message.value())


def _is_awaited(registry: Registry, message: Any) -> bool:
    """Whether a message whose schema is not at hand must wait for it."""
    kind, milliseconds = message.timestamp() if hasattr(message, "timestamp") else (0, 0)
    age = time.time() - milliseconds / 1000 if kind else None  # Kind 0 is no timestamp.
    return registry.is_awaited(_named_schema(message), age)


def _with_inserts_settled(found: Decoded, headers: list[Headers]) -> Decoded:
    inserts = found.faults == _INSERT
    faults = found.faults * ~inserts
    if _any_has(headers, _OLD_KEY_HEADER):
        rekeyed = np.array([_OLD_KEY_HEADER in dict(each or ()) for each in headers])
        if (moved := inserts & rekeyed[found.origins]).any():
            faults[moved] = CODE["change_event"]
            return replace(found, faults=faults, findings=found.findings | {DISGUISED_CHANGE})
    return replace(found, faults=faults)


def _plain(names: list[str], read: dict[int, list[Item]]) -> Decoded:
    items = [item for found in read.values() for item in found]
    codes = (
        _CODES[it] if isinstance(it, str) else _INSERT * isinstance(it, Insert) for it in items
    )
    faults = np.fromiter(codes, np.uint8, len(items))
    origins = np.repeat(list(read), list(map(len, read.values())))
    columns = PlainColumns(names, items)
    return Decoded(columns, faults, origins, _findings(columns.units_seen(), DISGUISED in items))


def _quick(scanned: Scanned) -> Decoded:
    findings = _findings(scanned.columns.units_seen(), ChangeMark.FLAT_CHANGE in scanned.changes)
    return Decoded(scanned.columns, _BY_CHANGE.take(scanned.changes), scanned.origins, findings)


def _findings(units: list[tuple[str, float]], disguised: bool) -> frozenset[Finding]:
    return frozenset([*starmap(unit_finding, units), *[DISGUISED_CHANGE] * disguised])


def _merge(quick: Decoded, plain: Decoded) -> Decoded:
    """Put each plainly read message's records in the place of its blank one."""
    blanks, findings = (
        np.searchsorted(quick.origins, plain.origins),
        quick.findings | plain.findings,
    )
    are_all_bad = plain.faults.all() and _INSERT not in plain.faults
    if are_all_bad and np.diff(blanks).all():  # Then there is no value to put.
        quick.faults[blanks] = plain.faults
        return replace(quick, findings=findings)
    origins = np.concatenate([quick.origins, plain.origins])
    kept = np.delete(np.arange(len(origins)), blanks)
    order = kept[np.argsort(origins[kept], kind="stable")]
    faults = np.concatenate([quick.faults, plain.faults])[order]
    columns = MergedColumns(quick.columns, plain.columns, order)
    return Decoded(columns, faults, origins[order], findings)
