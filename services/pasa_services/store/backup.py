"""List, export, import and drop what Redis holds."""

import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from pasa_core import framing
from pasa_core.errors import StateError
from pasa_core.folding.codec import Count, Head
from pasa_services.store.checkpoint import Fields, read_fields, verified_place
from pasa_services.store.connection import Store, reaching_redis
from pasa_services.store.status import read_statuses


class _SavedModel(msgspec.Struct):
    fingerprint: str
    about: dict[str, str]
    checkpoints: dict[Count, Fields]
    history: Fields


@dataclass(frozen=True)
class Listing:
    fingerprint: str
    name: str
    formula: str
    topic: str
    checkpoints: int
    live: int
    bytes: int


def stored_partitions(store: Store) -> dict[str, list[int]]:
    """Each fingerprint in Redis, and the partitions it has a checkpoint for."""
    pattern = re.compile(rb"[^:]+:(?:\{([0-9a-f]{16}):([0-9]+)\}:state|([0-9a-f]{16}):index)")
    found: dict[str, list[int]] = {}
    with reaching_redis():
        for key in set(store.redis.scan_iter(match=f"{store.namespace}:*", count=1000)):
            if match := pattern.fullmatch(key):
                partitions = found.setdefault((match[1] or match[3]).decode(), [])
                partitions += [int(match[2])] if match[2] else []
    return {fingerprint: sorted(found[fingerprint]) for fingerprint in sorted(found)}


def list_models(store: Store) -> list[Listing]:
    listings = []
    for fingerprint, partitions in stored_partitions(store).items():
        about, _ = store.index(fingerprint)
        live = sum(s.heartbeat is not None for s in read_statuses(store, fingerprint).values())
        keys = [store.partition_keys(fingerprint, k).state for k in partitions]
        with reaching_redis():
            size = sum(store.redis.memory_usage(key, samples=0) or 0 for key in keys)
        name, formula, topic = (about.get(key, "") for key in ("name", "formula", "topic"))
        listings.append(Listing(fingerprint, name, formula, topic, len(partitions), live, size))
    return listings


def export_models(store: Store, fingerprints: Iterable[str], path: Path) -> tuple[int, list[str]]:
    """The number of checkpoints written, and why any other was left out."""
    saved, left_out, stored = [], [], stored_partitions(store)
    for fingerprint in fingerprints:
        checkpoints = {}
        for k in stored.get(fingerprint, []):
            fields = read_fields(store, store.partition_keys(fingerprint, k).state)
            try:
                verified_place(fields)
                checkpoints[k] = fields
            except StateError as error:
                left_out.append(f"Partition {k} of {fingerprint} was left out. {error}")
        with reaching_redis():
            history = store.redis.hgetall(store.history_key(fingerprint))
        saved.append(_SavedModel(fingerprint, store.index(fingerprint)[0], checkpoints, history))
    partial = path.with_name(path.name + ".partial")
    try:
        partial.touch(0o600)  # It holds sampled rows.
        partial.write_bytes(framing.seal(b"back", saved))
        partial.replace(path)
    except OSError as error:
        raise StateError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
    return sum(len(model.checkpoints) for model in saved), left_out


def import_models(store: Store, path: Path, replace: bool) -> tuple[int, int]:
    """The numbers of checkpoints written, and of those left alone because one was there."""
    written = kept = 0
    for model in _read_backup(path):
        store.announce(model.fingerprint, model.about, list(model.checkpoints))
        with reaching_redis():
            for k, fields in model.checkpoints.items():
                done = _restore(store, model.fingerprint, k, fields, replace)
                written, kept = written + done, kept + 1 - done
            for slot, point in model.history.items():
                store.redis.hsetnx(store.history_key(model.fingerprint), slot, point)
    return written, kept


def _read_backup(path: Path) -> list[_SavedModel]:
    try:
        saved = framing.unseal(b"back", path.read_bytes(), list[_SavedModel])
        for model in saved:
            for k, fields in model.checkpoints.items():
                verified_place(fields)
                head = framing.unseal(b"head", fields[b"head"], Head)
                if (head.fingerprint, head.partition) != (model.fingerprint, k):
                    raise framing.damaged("a checkpoint is filed under the wrong name")
    except OSError as error:
        raise StateError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except StateError as error:
        raise StateError(f"Nothing was imported from {path}. {error}") from error
    return saved


# Taking the owner's token away makes a running consumer load what was imported. The checkpoint
# is written first, since Redis refuses a script for lack of memory only at its first write.
_RESTORE = """
if ARGV[1] == 'keep' and redis.call('EXISTS', KEYS[1]) == 1 then return 0 end
local kind = redis.call('TYPE', KEYS[1]).ok
if kind ~= 'hash' and kind ~= 'none' then redis.call('DEL', KEYS[1]) end
redis.call('HSET', KEYS[1], unpack(ARGV, 2))
redis.call('DEL', KEYS[2])
return 1
"""


def _restore(store: Store, fingerprint: str, k: int, fields: Fields, replace: bool) -> int:
    keys = store.partition_keys(fingerprint, k)
    fields = {**fields, b"revision": secrets.token_hex(16).encode()}
    pairs = (part for pair in fields.items() for part in pair)
    mode = "replace" if replace else "keep"
    return int(store.redis.eval(_RESTORE, 2, keys.state, keys.owner, mode, *pairs))


def drop_model(store: Store, fingerprint: str, partition: int | None) -> int:
    """A running consumer notices, and reads what was dropped again from the topic."""
    stored = stored_partitions(store).get(fingerprint, [])
    every = sorted({*stored, *store.index(fingerprint)[1]})
    with reaching_redis():
        for k in every if partition is None else [partition]:
            keys = store.partition_keys(fingerprint, k)
            store.redis.delete(keys.state, keys.owner, keys.heartbeat)
        if partition is None:
            store.redis.delete(store.index_key(fingerprint))
            store.redis.delete(store.history_key(fingerprint))
    return len(stored) if partition is None else int(partition in stored)
