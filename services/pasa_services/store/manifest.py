"""A checkpoint as the fields of one hash: a manifest, and the pages of its named parts.

A part is set whole in the field `NAME@0`. What it gains at its end afterwards goes to `NAME@1`,
`NAME@2` and so on, since a field cannot be appended to without the database logging all of it.
The manifest stands where format 1 has its offsets, so that release sees a newer format and halts.
"""

import secrets
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from pasa_core.basics import framing
from pasa_services.store.backend import HashFields
from pasa_services.store.checkpoint import Place

MANIFEST = b"place"
_KIND = b"plac"
_FORMAT_1_PARTS = (b"head", b"body")
# An append sends the last page again, so pages are small. This fills Redis's 2 kB allocation.
_PAGE = 2040
_Size = Annotated[int, msgspec.Meta(ge=0, lt=2**32)]


class PartEntry(msgspec.Struct, array_like=True, frozen=True):
    size: _Size
    checksum: _Size  # CRC-32 of the whole part
    edition: _Size  # random, and new whenever the part is set whole
    base: _Size  # its size at that time

    def pages(self, name: str, start: int | None = None) -> Iterator[tuple[bytes, int, int]]:
        """The field and bounds of each page, or of those that hold bytes appended from `start`."""
        if start is None:
            yield b"%s@0" % name.encode(), 0, self.base
        elif start == self.size:
            return
        first = 0 if start is None else (start - self.base) // _PAGE
        for i, low in enumerate(range(self.base + first * _PAGE, self.size, _PAGE), first + 1):
            yield b"%s@%d" % (name.encode(), i), low, min(low + _PAGE, self.size)

    def extends(self, old: "PartEntry") -> bool:
        return (self.edition, self.base) == (old.edition, old.base) and self.size >= old.size


class _Manifest(msgspec.Struct):
    place: Place
    entries: dict[str, PartEntry]


class _Format1Place(Place):
    head_checksum: int = 0


@dataclass(frozen=True)
class StoredCheckpoint:
    """A checkpoint that the store holds, verified. In format 1 its parts have no entries."""

    place: Place
    parts: Mapping[str, bytes]
    entries: Mapping[str, PartEntry] = field(default_factory=dict)


def format_of(fields: HashFields) -> int:
    """It trusts the header. Opening the checkpoint verifies that."""
    return int.from_bytes(fields.get(MANIFEST, b"")[8:10], "little")


def pack(
    place: Place, parts: Mapping[str, bytes], old: StoredCheckpoint | None
) -> tuple[StoredCheckpoint, HashFields, list[bytes]]:
    """The new checkpoint, and the fields to put and to remove where `old` is stored."""
    before, entries = old.entries if old else {}, {}
    edition = secrets.randbits(32)
    put: HashFields = {}
    for name, data in parts.items():
        was, start = before.get(name), None
        if old and was and (data is old.parts[name] or data.startswith(old.parts[name])):
            start = was.size
            checksum = zlib.crc32(memoryview(data)[start:], was.checksum)
            entries[name] = PartEntry(len(data), checksum, was.edition, was.base)
        else:
            entries[name] = PartEntry(len(data), zlib.crc32(data), edition, len(data))
        put |= {page: data[low:high] for page, low, high in entries[name].pages(name, start)}
    replaced = (k for k, was in before.items() if k not in entries or not entries[k].extends(was))
    removed = [page for k in replaced for page, _, _ in before[k].pages(k) if page not in put]
    put[MANIFEST] = framing.seal(_KIND, _Manifest(place, entries))
    return StoredCheckpoint(place, dict(parts), entries), put, removed


def fields_of(stored: StoredCheckpoint) -> set[bytes]:
    pages = (page for k, entry in stored.entries.items() for page, _, _ in entry.pages(k))
    return {MANIFEST, *pages}


def lacking(fields: HashFields, known: StoredCheckpoint) -> list[bytes]:
    """The pages that `unpack` needs beyond what is known, given the manifest."""
    entries = framing.unseal(_KIND, fields.get(MANIFEST, b""), _Manifest).entries
    pages = (entry.pages(name, _known_size(known, name, entry)) for name, entry in entries.items())
    return [page for each in pages for page, _, _ in each]


def unpack(fields: HashFields, known: StoredCheckpoint | None = None) -> StoredCheckpoint:
    """Checks all that can be checked without the model. An unchanged part is the known object."""
    if format_of(fields) == 1:
        return _unpack_format_1(fields)
    manifest = framing.unseal(_KIND, fields.get(MANIFEST, b""), _Manifest)
    manifest.place.began_before_format_3 |= format_of(fields) < 3
    parts = {name: _part(name, entry, fields, known) for name, entry in manifest.entries.items()}
    return StoredCheckpoint(manifest.place, parts, manifest.entries)


def _known_size(known: StoredCheckpoint | None, name: str, entry: PartEntry) -> int | None:
    was = known.entries.get(name) if known else None
    return was.size if was and entry.extends(was) else None


def _part(name: str, entry: PartEntry, fields: HashFields, known: StoredCheckpoint | None) -> bytes:
    start, pieces = _known_size(known, name, entry), []
    for page, low, high in entry.pages(name, start):
        if page not in fields or len(fields[page]) != high - low:
            raise framing.damaged(f"its part {name!r} is missing or cut short")
        pieces.append(fields[page][max(0, (start or 0) - low) :])
    kept, checksum, added = b"", 0, b"".join(pieces)
    if known and start is not None:
        kept, checksum = known.parts[name], known.entries[name].checksum
    if zlib.crc32(added, checksum) != entry.checksum:
        raise framing.damaged(f"its part {name!r} does not match its checksum")
    return kept + added


def _unpack_format_1(fields: HashFields) -> StoredCheckpoint:
    old = msgspec.structs.asdict(framing.unseal(_KIND, fields[MANIFEST], _Format1Place))
    for name in _FORMAT_1_PARTS:
        framing.verify(name, fields.get(name, b""))
    if framing.checksum_of(fields[b"head"]) != old.pop("head_checksum"):
        raise framing.damaged("its offset and its sums were not written together")
    parts = {name.decode(): fields[name] for name in _FORMAT_1_PARTS}
    old["migrated"] = True
    return StoredCheckpoint(Place(**old), parts)
