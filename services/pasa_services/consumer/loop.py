"""The consumer's loop: poll, fold, and about once a second write checkpoints."""

import gc
import logging
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from pasa_core.fitting.workers import one_blas_thread
from pasa_core.model import Model
from pasa_services import logs, problems
from pasa_services.consumer.checkpointing import Checkpointer
from pasa_services.consumer.job import Job
from pasa_services.consumer.metrics import Metrics
from pasa_services.consumer.partition import CatchUpFetcher, LaneGroup, Partition
from pasa_services.consumer.source import Delivery
from pasa_services.errors import UnavailableError
from pasa_services.reloading import ModelsFile

log = logging.getLogger(__name__)

# How long lanes that are catching up may read before the others have their turn.
CATCH_UP_SECONDS = 0.1


class ConsumerLoop:
    def __init__(
        self, job: Job, metrics: Metrics, interval: float = 1.0, file: ModelsFile | None = None
    ) -> None:
        self._job, self._metrics, self._interval, self._file = job, metrics, interval, file
        self._checkpointer = Checkpointer(job, metrics)
        self._partitions: dict[int, Partition] = {}
        self._catch_up_fetcher = CatchUpFetcher(job.source)
        self._due = 0.0

    def run(self, stop: threading.Event) -> None:
        """Read until told to stop. Raises `UnavailableError` if the last checkpoint fails."""
        self._job.source.subscribe(self)
        try:
            while not stop.is_set():
                self.step()
            self._checkpointer.finish(list(self._partitions.values()))
            self._check_all_saved()
        finally:
            self._partitions.clear()
            self._catch_up_fetcher.close()
            self._job.source.close()

    def _check_all_saved(self) -> None:
        unsaved = sum(
            max((lane.unsaved_offsets for lane in partition.lanes.values()), default=0)
            for partition in self._partitions.values()
        )
        if unsaved:
            causes = " ".join(problem.message for problem in self._metrics.unable)
            raise UnavailableError(
                f"The last checkpoint was not written. The next start reads {unsaved:,} offsets "
                f"again, so nothing is lost while the topic keeps them. {causes}"
            )

    def step(self) -> None:
        for number, delivery in self._job.source.poll(wait=not self._catch_up_fetcher.busy).items():
            partition = self._partitions[number]
            self._take(partition, partition.leading, delivery)
        self._catch_up()
        if self._file and (models := self._file.edited()):
            self.use(models)
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            of_file = self._file.problem if self._file else None
            self._checkpointer.round(list(self._partitions.values()), of_file)
            self._reopen()
        self._metrics.looped(len(self._partitions))

    def use(self, models: Mapping[str, Model]) -> None:
        """Models that stay keep their lanes. The next round opens those of the new ones."""
        self._checkpointer.round(list(self._partitions.values()))
        self._job.use(models)
        for partition in self._partitions.values():
            for fingerprint, lane in list(partition.lanes.items()):
                if named := self._job.models.get(fingerprint):
                    lane.name = named.name
                else:
                    with suppress(UnavailableError):
                        partition.forget(fingerprint).release()
        self._due = 0.0

    def _catch_up(self) -> None:
        until = time.monotonic() + CATCH_UP_SECONDS
        while deliveries := self._catch_up_fetcher.poll(self._partitions):
            for number, delivery in deliveries.items():
                partition = self._partitions[number]
                self._take(partition, partition.lagging, delivery)
            if time.monotonic() >= until:
                return

    def _take(self, partition: Partition, read: LaneGroup, delivery: Delivery) -> None:
        if delivery.broken:
            partition.hold()
        if not partition.reading or not (delivery.messages or delivery.reached):
            return
        with self._or_wait(partition), self._metrics.batch_seconds.time():
            partition.take(read, delivery)
            self._metrics.messages.inc(len(delivery.messages))

    def _reopen(self) -> None:
        topic = None
        for partition in sorted(self._partitions.values(), key=lambda each: each.retry_at):
            if not partition.needs_opening or time.monotonic() < partition.retry_at:
                continue
            with self._or_wait(partition):
                partition.open(topic := topic or self._job.source.describe())
                if (offset := partition.leading.start) is None:
                    partition.hold()
                else:
                    self._job.source.seek(partition.number, offset)
                    self._catch_up_fetcher.start(partition)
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
            fresh.open(self._job.source.describe())
            self._catch_up_fetcher.start(fresh)
        except Exception as error:  # It is tried again from the loop, where raising is safe.
            fresh.waiting = problems.waiting(error)
            return None
        fresh.reading, self._due = bool(fresh.running), 0.0
        return fresh.leading.start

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


def quieten_collector() -> None:
    """Each poll makes thousands of short-lived objects, which would set off full collections."""
    gc.freeze()
    gc.set_threshold(100_000)


def run_consumer(loop: ConsumerLoop, stop: threading.Event) -> None:
    quieten_collector()
    with one_blas_thread:
        loop.run(stop)
