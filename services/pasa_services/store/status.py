"""A cheap look at a model's partitions and consumers, without reading any state."""

import math
from dataclasses import dataclass

import msgspec

from pasa_services.problems import Problem
from pasa_services.store.checkpoint import Heartbeat
from pasa_services.store.connection import Store

# How long a reported problem lasts. Rounds are at most 5 s apart, and may each wait for Kafka.
_PROBLEM_SECONDS = 10


@dataclass(frozen=True)
class PartitionStatus:
    """When a partition's checkpoint was last written, and what its consumer says.

    `revision` is None without a checkpoint, and changes whenever the checkpoint does.
    """

    revision: bytes | None
    written: float | None
    heartbeat: Heartbeat | None


def read_statuses(store: Store, fingerprint: str) -> dict[int, PartitionStatus]:
    """The status of every partition that has been announced for the model."""
    _, partitions = store.index(fingerprint)
    raw_statuses = store.backend.raw_statuses(
        [store.partition_keys(fingerprint, partition) for partition in partitions]
    )
    return {
        partition: PartitionStatus(
            raw.revision, _parse_time(raw.written), _parse_heartbeat(raw.heartbeat)
        )
        for partition, raw in zip(partitions, raw_statuses, strict=True)
    }


def report_consumer_problem(store: Store, fingerprint: str, problem: Problem) -> None:
    """Report a problem of a whole consumer, which may have no partition to report it on.

    It lasts for as long as it is repeated. If several consumers report one, the latest is kept.
    """
    store.backend.set(
        store.consumer_problem_key(fingerprint), msgspec.json.encode(problem), _PROBLEM_SECONDS
    )


def check_writable(store: Store, fingerprint: str, partition: int) -> None:
    """Raises `UnavailableError` if the store refuses a write beside a partition's checkpoint."""
    beside = store.partition_keys(fingerprint, partition).heartbeat
    store.backend.set(f"{beside}:probe", b"", seconds=0.001)


def read_consumer_problem(store: Store, fingerprint: str) -> Problem | None:
    """The problem that a consumer has lately reported, if there is one."""
    try:
        stored = store.backend.value(store.consumer_problem_key(fingerprint))
        return msgspec.json.decode(stored, type=Problem) if stored else None
    except ValueError:
        return None


def _parse_time(text: bytes | None) -> float | None:
    try:
        value = float(text or b"")
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def _parse_heartbeat(stored: bytes | None) -> Heartbeat | None:
    try:
        return msgspec.json.decode(stored, type=Heartbeat) if stored else None
    except ValueError:
        return None
