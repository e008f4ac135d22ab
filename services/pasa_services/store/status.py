"""A cheap look at a model's partitions and consumers, without reading any state."""

import math
from dataclasses import dataclass

import msgspec

from pasa_services.problems import Problem
from pasa_services.store.checkpoint import Heartbeat
from pasa_services.store.connection import Store

_TROUBLE_SECONDS = 10  # Rounds are at most 5 s apart, and may each wait for Kafka.


@dataclass(frozen=True)
class PartitionStatus:
    """`revision` is None without a checkpoint, and changes whenever the checkpoint does."""

    revision: bytes | None
    written: float | None
    heartbeat: Heartbeat | None


def read_statuses(store: Store, fingerprint: str) -> dict[int, PartitionStatus]:
    _, partitions = store.index(fingerprint)
    raw_statuses = store.backend.raw_statuses(
        [store.partition_keys(fingerprint, k) for k in partitions]
    )
    return {
        k: PartitionStatus(seen.revision, _time(seen.written), _heartbeat(seen.heartbeat))
        for k, seen in zip(partitions, raw_statuses, strict=True)
    }


def report_consumer_problem(store: Store, fingerprint: str, problem: Problem) -> None:
    """What ails a consumer as a whole, which may then have no partition to say it on.

    It lasts while it is repeated. Of several consumers in trouble, the latest is heard.
    """
    store.backend.set(
        store.consumer_problem_key(fingerprint), msgspec.json.encode(problem), _TROUBLE_SECONDS
    )


def check_writable(store: Store, fingerprint: str, partition: int) -> None:
    """Raises `UnavailableError` if the store refuses a write beside a partition's checkpoint."""
    beside = store.partition_keys(fingerprint, partition).heartbeat
    store.backend.set(f"{beside}:probe", b"", seconds=0.001)


def read_consumer_problem(store: Store, fingerprint: str) -> Problem | None:
    try:
        stored = store.backend.value(store.consumer_problem_key(fingerprint))
        return msgspec.json.decode(stored, type=Problem) if stored else None
    except ValueError:
        return None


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
