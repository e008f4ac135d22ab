"""The consumer's loop: poll, fold, and about once a second write checkpoints."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pasa_services import logs, problems
from pasa_services.consumer.checkpointing import Checkpointer
from pasa_services.consumer.metrics import Metrics
from pasa_services.consumer.partition import Job, Partition
from pasa_services.consumer.source import Delivery
from pasa_services.errors import UnavailableError

log = logging.getLogger(__name__)


class ConsumerLoop:
    def __init__(self, job: Job, metrics: Metrics, interval: float = 1.0) -> None:
        self._job, self._metrics, self._interval = job, metrics, interval
        self._checkpointer = Checkpointer(job, metrics)
        self._partitions: dict[int, Partition] = {}
        self._due = 0.0

    def run(self, stop: threading.Event) -> None:
        self._job.source.subscribe(self)
        try:
            while not stop.is_set():
                self.step()
            self._checkpointer.finish(list(self._partitions.values()))
        finally:
            self._partitions.clear()
            self._job.source.close()

    def step(self) -> None:
        for number, delivery in self._job.source.poll().items():
            self._take(self._partitions[number], delivery)
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            self._checkpointer.round(list(self._partitions.values()))
            self._reopen()
        self._metrics.looped(len(self._partitions))

    def _take(self, partition: Partition, delivery: Delivery) -> None:
        if delivery.broken:
            partition.hold()
        if not partition.reading or not (delivery.messages or delivery.reached):
            return
        with self._or_wait(partition), self._metrics.batch_seconds.time():
            partition.take(delivery)
            self._metrics.messages.inc(len(delivery.messages))

    def _reopen(self) -> None:
        for partition in sorted(self._partitions.values(), key=lambda each: each.retry_at):
            if not partition.needs_opening or time.monotonic() < partition.retry_at:
                continue
            with self._or_wait(partition):
                if (offset := partition.open(self._job.source.describe())) is None:
                    partition.hold()
                else:
                    self._job.source.seek(partition.number, offset)
                    partition.reading, partition.waiting = True, None
                continue
            return  # The others would wait for the same server, and the loop must keep polling.

    @contextmanager
    def _or_wait(self, partition: Partition) -> Iterator[None]:
        try:
            yield
        except UnavailableError as error:
            logs.warn_now_and_then(log, str(error))
            partition.waiting = problems.waiting(error)
            partition.retry_at = time.monotonic() + self._interval
            partition.hold()

    def assigned(self, partition: int) -> int | None:
        log.info("Partition %d assigned", partition)
        self._metrics.rebalances.labels("assigned").inc()
        self._partitions[partition] = fresh = Partition(self._job, partition)
        if any(other.waiting for other in self._partitions.values()):
            return None
        try:
            offset = fresh.open(self._job.source.describe())
        except Exception as error:  # It is tried again from the loop, where raising is safe.
            fresh.waiting = problems.waiting(error)
            return None
        fresh.reading, self._due = offset is not None, 0.0
        return offset

    def revoked(self, partitions: list[int], lost: bool) -> None:
        gone = [self._partitions.pop(k) for k in partitions if k in self._partitions]
        for partition in gone:
            log.info("Partition %d %s", partition.number, "lost" if lost else "revoked")
            self._metrics.rebalances.labels("lost" if lost else "revoked").inc()
        try:
            if gone and not lost:
                self._checkpointer.finish(gone)
        except Exception:  # The next owner reads again whatever was not saved.
            log.exception("The last checkpoint failed")
