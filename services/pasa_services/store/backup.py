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
    """One model in an export file. Its fields are those of the store, unchanged."""

    fingerprint: str
    about: dict[str, str]
    checkpoints: dict[Count, HashFields]
    history: HashFields


@dataclass(frozen=True)
class Listing:
    """A line of `pasa state list`. `live` counts the partitions that have a consumer."""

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
        live = sum(
            status.heartbeat is not None for status in read_statuses(store, fingerprint).values()
        )
        keys = [store.partition_keys(fingerprint, partition).state for partition in partitions]
        size = sum(map(store.backend.size, keys))
        name, formula, topic = (about.get(key, "") for key in ("name", "formula", "topic"))
        listings.append(Listing(fingerprint, name, formula, topic, len(partitions), live, size))
    return listings


def export_models(store: Store, fingerprints: Iterable[str], path: Path) -> tuple[int, list[str]]:
    """Write the models' checkpoints and histories to one file.

    Gives the number of checkpoints written, and why any other was left out.
    """
    saved = []
    left_out = []
    stored = store.stored_partitions()
    for fingerprint in fingerprints:
        checkpoints = {}
        for partition in stored.get(fingerprint, []):
            fields = store.backend.fields(store.partition_keys(fingerprint, partition).state)
            try:
                manifest.unpack(fields)
                checkpoints[partition] = fields
            except StateError as error:
                left_out.append(f"Partition {partition} of {fingerprint} was left out. {error}")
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
    """Put an export's checkpoints into the store, and fill the gaps in its histories.

    Gives the numbers of checkpoints written, and of those left alone because one was there.
    """
    written = kept = 0
    for model in _read_backup(path):
        store.announce(model.fingerprint, model.about, list(model.checkpoints))
        for partition, fields in model.checkpoints.items():
            was_written = protocol.restore(store, model.fingerprint, partition, fields, replace)
            if was_written:
                written += 1
            else:
                kept += 1
        key = store.history_key(model.fingerprint)
        present = store.backend.fields(key)
        store.backend.put(
            key, {slot: point for slot, point in model.history.items() if slot not in present}
        )
    return written, kept


def _read_backup(path: Path) -> list[_SavedModel]:
    """Read an export and verify all of it, so that a damaged one imports nothing."""
    try:
        saved = framing.unseal(b"back", path.read_bytes(), list[_SavedModel])
        for model in saved:
            for partition, fields in model.checkpoints.items():
                if owner_of(manifest.unpack(fields).parts) != (model.fingerprint, partition):
                    raise framing.damaged("a checkpoint is filed under the wrong name")
    except OSError as error:
        raise StateError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except StateError as error:
        raise StateError(f"Nothing was imported from {path}. {error}") from error
    return saved


def drop_model(store: Store, fingerprint: str, partition: int | None) -> int:
    """Delete a model's state, or one partition's. Gives the number of checkpoints deleted.

    A running consumer notices, and reads what was dropped again from the topic.
    """
    stored = store.stored_partitions().get(fingerprint, [])
    if partition is not None:
        protocol.drop(store, fingerprint, partition)
        return int(partition in stored)
    _, announced = store.index(fingerprint)
    for number in sorted({*stored, *announced}):
        protocol.drop(store, fingerprint, number)
    store.backend.delete(store.index_key(fingerprint))
    store.backend.delete(store.history_key(fingerprint))
    return len(stored)
