"""List, export, import and drop what the store holds."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from pasa_core.basics import framing
from pasa_core.basics.framing import Count
from pasa_core.errors import StateError
from pasa_core.folding.partition import owner_of
from pasa_services.store import manifest, protocol
from pasa_services.store.backend import HashFields
from pasa_services.store.connection import Store
from pasa_services.store.status import read_statuses


class _SavedModel(msgspec.Struct):
    fingerprint: str
    about: dict[str, str]
    checkpoints: dict[Count, HashFields]
    history: HashFields


@dataclass(frozen=True)
class Listing:
    fingerprint: str
    name: str
    formula: str
    topic: str
    checkpoints: int
    live: int
    bytes: int


def list_models(store: Store) -> list[Listing]:
    listings = []
    for fingerprint, partitions in store.stored_partitions().items():
        about, _ = store.index(fingerprint)
        live = sum(s.heartbeat is not None for s in read_statuses(store, fingerprint).values())
        keys = [store.partition_keys(fingerprint, k).state for k in partitions]
        size = sum(map(store.backend.size, keys))
        name, formula, topic = (about.get(key, "") for key in ("name", "formula", "topic"))
        listings.append(Listing(fingerprint, name, formula, topic, len(partitions), live, size))
    return listings


def export_models(store: Store, fingerprints: Iterable[str], path: Path) -> tuple[int, list[str]]:
    """The number of checkpoints written, and why any other was left out."""
    saved, left_out, stored = [], [], store.stored_partitions()
    for fingerprint in fingerprints:
        checkpoints = {}
        for k in stored.get(fingerprint, []):
            fields = store.backend.fields(store.partition_keys(fingerprint, k).state)
            try:
                manifest.unpack(fields)
                checkpoints[k] = fields
            except StateError as error:
                left_out.append(f"Partition {k} of {fingerprint} was left out. {error}")
        history = store.backend.fields(store.history_key(fingerprint))
        saved.append(_SavedModel(fingerprint, store.index(fingerprint)[0], checkpoints, history))
    # An export is as new as its checkpoints, so that the release that wrote them can import it.
    formats = [manifest.format_of(each) for model in saved for each in model.checkpoints.values()]
    partial = path.with_name(path.name + ".partial")
    try:
        partial.touch(0o600)  # It holds sampled rows.
        partial.write_bytes(framing.seal(b"back", saved, max(formats, default=framing.FORMAT)))
        partial.replace(path)
    except OSError as error:
        raise StateError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    return sum(len(model.checkpoints) for model in saved), left_out


def import_models(store: Store, path: Path, replace: bool) -> tuple[int, int]:
    """The numbers of checkpoints written, and of those left alone because one was there."""
    written = kept = 0
    for model in _read_backup(path):
        store.announce(model.fingerprint, model.about, list(model.checkpoints))
        for k, fields in model.checkpoints.items():
            done = protocol.restore(store, model.fingerprint, k, fields, replace)
            written, kept = written + done, kept + 1 - done
        key = store.history_key(model.fingerprint)
        present = store.backend.fields(key)
        store.backend.put(key, {k: v for k, v in model.history.items() if k not in present})
    return written, kept


def _read_backup(path: Path) -> list[_SavedModel]:
    try:
        saved = framing.unseal(b"back", path.read_bytes(), list[_SavedModel])
        for model in saved:
            for k, fields in model.checkpoints.items():
                if owner_of(manifest.unpack(fields).parts) != (model.fingerprint, k):
                    raise framing.damaged("a checkpoint is filed under the wrong name")
    except OSError as error:
        raise StateError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except StateError as error:
        raise StateError(f"Nothing was imported from {path}. {error}") from error
    return saved


def drop_model(store: Store, fingerprint: str, partition: int | None) -> int:
    """A running consumer notices, and reads what was dropped again from the topic."""
    stored = store.stored_partitions().get(fingerprint, [])
    if partition is not None:
        protocol.drop(store, fingerprint, partition)
        return int(partition in stored)
    for k in sorted({*stored, *store.index(fingerprint)[1]}):
        protocol.drop(store, fingerprint, k)
    store.backend.delete(store.index_key(fingerprint))
    store.backend.delete(store.history_key(fingerprint))
    return len(stored)
