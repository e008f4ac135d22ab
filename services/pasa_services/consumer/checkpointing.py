"""A round of checkpoints: steps 3 to 6 of `store.protocol`, for every lane."""

import logging
import time
from contextlib import suppress

from pasa_services import logs, problems
from pasa_services.consumer.lane import Lane
from pasa_services.consumer.metrics import Metrics
from pasa_services.consumer.partition import Job, Partition
from pasa_services.consumer.source import TopicInfo
from pasa_services.errors import UnavailableError
from pasa_services.problems import Problem
from pasa_services.store.protocol import FencedError

log = logging.getLogger(__name__)

# Long enough for a member that was thrown out of its group to hear of it.
_FENCED_PAUSE = 1.5


class Checkpointer:
    def __init__(self, job: Job, metrics: Metrics) -> None:
        self._job, self._metrics = job, metrics
        self._announced: tuple[object, ...] = ()
        self._warned_of_settings = False

    def round(self, partitions: list[Partition]) -> None:
        topic, trouble = self._check_topic(partitions)
        try:
            self._announce(topic, partitions)
            for partition in partitions:
                self._tend(partition, trouble)
        except UnavailableError as error:
            logs.warn_now_and_then(log, str(error))
            self._metrics.redis_errors.inc()
            self._metrics.ready = False
        else:
            self._metrics.ready = trouble is None
        if trouble is None:
            self._commit(partitions)

    def finish(self, partitions: list[Partition]) -> None:
        """The last round for partitions that are about to change hands."""
        if not partitions:
            return
        self.round(partitions)
        with suppress(UnavailableError):
            for partition in partitions:
                for lane in partition.lanes.values():
                    lane.release()

    def _check_topic(self, partitions: list[Partition]) -> tuple[TopicInfo | None, Problem | None]:
        """A recreated topic raises no error, and none of its records may reach a checkpoint."""
        try:
            topic = self._job.source.describe()
        except UnavailableError as error:
            logs.warn_now_and_then(log, str(error))
            return None, problems.waiting(error)
        for partition in partitions:
            for lane in partition.lanes.values():
                lane.check_topic(topic)
        return topic, None

    def _announce(self, topic: TopicInfo | None, partitions: list[Partition]) -> None:
        """Whenever the topic has changed or a lane is new, as each is after Redis loses data."""
        store = self._job.store
        if not self._warned_of_settings:
            for risk in store.backend.risks():
                log.warning("%s", risk)
            self._warned_of_settings = True
        lanes = [lane for partition in partitions for lane in partition.lanes.values()]
        if topic is None or (topic, *lanes) == self._announced:
            return
        for named in self._job.models:
            about = {"name": named.name, "formula": named.model.formula, "topic": topic.name}
            store.announce(named.model.fingerprint, about, list(range(topic.partitions)))
        self._announced = (topic, *lanes)

    def _tend(self, partition: Partition, trouble: Problem | None) -> None:
        end = None if trouble else self._end(partition)
        for lane in list(partition.lanes.values()):
            try:
                if lane.unsaved and trouble is None:
                    with self._metrics.checkpoint_seconds.time():
                        lane.save()
                lane.beat(self._job.owner, end, trouble or partition.waiting)
            except FencedError:
                self._give_up(partition, lane)

    def _end(self, partition: Partition) -> int | None:
        source = self._job.source
        if partition.reading and (end := source.known_end(partition.number)) is not None:
            return end
        try:
            return source.watermarks(partition.number)[1]
        except UnavailableError:
            return None

    def _give_up(self, partition: Partition, lane: Lane) -> None:
        log.warning(
            "Model %r, partition %d: fenced, since it has another owner or Redis lost a write. "
            "It goes back to its checkpoint.",
            lane.name,
            partition.number,
        )
        self._metrics.fenced.inc()
        del partition.lanes[lane.name]
        partition.retry_at = time.monotonic() + _FENCED_PAUSE

    def _commit(self, partitions: list[Partition]) -> None:
        """Every round, since a commit fails unseen during a rebalance."""
        offsets = {}
        for partition in partitions:
            saved = [lane.saved_offset for lane in partition.lanes.values()]
            if known := [offset for offset in saved if offset is not None]:
                offsets[partition.number] = min(known)
        if offsets:
            self._job.source.commit(offsets)
