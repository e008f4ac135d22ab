"""A cheap look at every partition of a model, without reading any state."""

import math
from dataclasses import dataclass

import msgspec

from pasa_services.store.checkpoint import Heartbeat
from pasa_services.store.connection import Store


@dataclass(frozen=True)
class Status:
    """`revision` is None without a checkpoint, and changes whenever the checkpoint does."""

    revision: bytes | None
    written: float | None
    heartbeat: Heartbeat | None


def read_statuses(store: Store, fingerprint: str) -> dict[int, Status]:
    _, partitions = store.index(fingerprint)
    glances = store.backend.glance([store.partition_keys(fingerprint, k) for k in partitions])
    return {
        k: Status(seen.revision, _time(seen.written), _heartbeat(seen.heartbeat))
        for k, seen in zip(partitions, glances, strict=True)
    }


def _time(text: bytes | None) -> float | None:
    try:
        value = float(text or b"")
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _heartbeat(stored: bytes | None) -> Heartbeat | None:
    try:
        return msgspec.json.decode(stored, type=Heartbeat) if stored else None
    except ValueError:
        return None
