"""A round of checkpoints: steps 3 to 6 of `store.protocol`, for every lane."""

import logging
import time
from contextlib import suppress

from pasa_services import logs, problems
from pasa_services.consumer.job import Job
from pasa_services.consumer.lane import Lane
from pasa_services.consumer.metrics import Metrics
from pasa_services.consumer.partition import Partition
from pasa_services.consumer.source import TopicInfo
from pasa_services.errors import UnavailableError
from pasa_services.problems import Problem
from pasa_services.store.protocol import FencedError
from pasa_services.store.status import report_consumer_problem
from pasa_services.store.topic_notes import note_topic

log = logging.getLogger(__name__)

# Long enough for a member that was thrown out of its group to hear of it.
_FENCED_PAUSE = 1.5
# The store may lose a model's index and keep its checkpoints, as one node of a Cluster can.
_ANNOUNCE_SECONDS = 10


class Checkpointer:
    def __init__(self, job: Job, metrics: Metrics) -> None:
        self._job, self._metrics = job, metrics
        self._announced: tuple[object, ...] = ()
        self._warned_of_settings = False
        self._warned_of_topic: set[str] = set()
        self._failed_rounds = 0  # in a row

    def round(self, partitions: list[Partition], of_file: Problem | None = None) -> None:
        """`of_file` is what is wrong with the models file, which stops nothing."""
        topic, trouble = self._check_topic(partitions)
        unable = [found] if (found := trouble or self._refusal()) else []
        try:
            self._announce(topic, partitions)
            for partition in partitions:
                self._tend(partition, trouble)
            self._report(problems.cannot_read(self._job.owner, found) if found else of_file)
            self._failed_rounds = 0
        except UnavailableError as error:
            unable.append(self._note_failure(error))
        self._metrics.report(unable, of_file)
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

    def _note_failure(self, error: UnavailableError) -> Problem:
        """Tell of a round that the store has failed, by every way that is left."""
        logs.warn_now_and_then(log, str(error))
        self._metrics.redis_errors.inc()
        self._failed_rounds += 1
        problem = problems.cannot_write(self._job.owner, error)
        # A store that refuses a checkpoint may still take a short note. One failure alone, such
        # as a lost reply, is mended by the next round and is not worth a warning.
        if self._failed_rounds > 1:
            with suppress(UnavailableError):
                self._report(problem)
        return problem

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

    def _refusal(self) -> Problem | None:
        try:
            self._job.source.check()
        except UnavailableError as error:
            logs.warn_now_and_then(log, str(error))
            return problems.waiting(error)
        return None

    def _report(self, problem: Problem | None) -> None:
        if problem is None:
            return
        for fingerprint in self._job.models:
            report_consumer_problem(self._job.store, fingerprint, problem)

    def _announce(self, topic: TopicInfo | None, partitions: list[Partition]) -> None:
        """Whenever the topic has changed or a lane is new, as each is after Redis loses data."""
        store = self._job.store
        if not self._warned_of_settings:
            for risk in store.backend.risks():
                log.warning("%s", risk)
            self._warned_of_settings = True
        lanes = [lane for partition in partitions for lane in partition.lanes.values()]
        models = self._job.models.values()
        news = (topic, time.monotonic() // _ANNOUNCE_SECONDS, [m.name for m in models], *lanes)
        if topic is None or news == self._announced:
            return
        for named in models:
            # This comes first, since it reads the partitions that were announced before.
            notes = note_topic(store, named.model, topic.id, topic.partitions, topic.compacted)
            for warning in set(notes.warnings(named.model)) - self._warned_of_topic:
                log.warning("%s", warning)
                self._warned_of_topic.add(warning)
            about = {"name": named.name, "formula": named.model.formula, "topic": topic.name}
            store.announce(named.model.fingerprint, about, list(range(topic.partitions)))
        self._announced = news

    def _tend(self, partition: Partition, trouble: Problem | None) -> None:
        end, held = (None, None) if trouble else self._end(partition)
        for lane in list(partition.lanes.values()):
            try:
                if lane.unsaved and trouble is None:
                    with self._metrics.checkpoint_seconds.time():
                        lane.save()
                lane.beat(self._job.owner, end, trouble or partition.waiting or held)
            except FencedError:
                self._give_up(partition, lane)

    def _end(self, partition: Partition) -> tuple[int | None, Problem | None]:
        """The partition's end, and the transaction that keeps reading from it, if one does."""
        source = self._job.source
        try:
            if partition.reading and (end := source.known_end(partition.number)) is not None:
                return end, partition.held_by_transaction(end)
            return source.watermarks(partition.number)[1], None
        except UnavailableError:
            return None, None

    def _give_up(self, partition: Partition, lane: Lane) -> None:
        log.warning(
            "Model %r, partition %d: fenced, since it has another owner or Redis lost a write. "
            "It goes back to its checkpoint.",
            lane.name,
            partition.number,
        )
        self._metrics.fenced.inc()
        partition.forget(lane.model.fingerprint)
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
