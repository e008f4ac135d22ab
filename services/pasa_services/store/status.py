"""A cheap look at every partition of a model, without reading any state."""

import math
from dataclasses import dataclass

import msgspec

from pasa_services.store.checkpoint import Heartbeat
from pasa_services.store.connection import Store, reaching_redis


@dataclass(frozen=True)
class Status:
    """`revision` is None without a checkpoint, and changes whenever the checkpoint does."""

    revision: bytes | None
    written: float | None
    heartbeat: Heartbeat | None


def read_statuses(store: Store, fingerprint: str) -> dict[int, Status]:
    _, partitions = store.index(fingerprint)
    pipeline = store.redis.pipeline(transaction=False)
    for partition in partitions:
        keys = store.partition_keys(fingerprint, partition)
        pipeline.exists(keys.state).hmget(keys.state, "revision", "written").get(keys.heartbeat)
    with reaching_redis():
        replies = pipeline.execute(raise_on_error=False)
        for exists in replies[::3]:
            if isinstance(exists, Exception):
                raise exists
    return {k: _status(*replies[3 * i : 3 * i + 3]) for i, k in enumerate(partitions)}


def _status(exists: int, stamp: list[bytes | None] | Exception, beat: object) -> Status:
    revision, written = (None, None) if isinstance(stamp, Exception) else stamp
    return Status((revision or b"") if exists else None, _time(written), _heartbeat(beat))


def _time(text: bytes | None) -> float | None:
    try:
        value = float(text or b"")
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _heartbeat(stored: object) -> Heartbeat | None:
    try:
        return msgspec.json.decode(stored, type=Heartbeat) if isinstance(stored, bytes) else None
    except ValueError:
        return None
