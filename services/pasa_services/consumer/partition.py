"""One assigned partition: every model's lane, fed from a single read."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

from pasa_services.consumer.lane import Lane, NamedModel
from pasa_services.consumer.source import Delivery, Source, TopicInfo
from pasa_services.problems import Problem
from pasa_services.records.decoder import Decoder
from pasa_services.store.connection import Store


@dataclass(frozen=True)
class Job:
    """What every partition of a consumer shares."""

    models: list[NamedModel]
    source: Source
    store: Store
    decoder: Decoder
    owner: str
    skip_expired: bool = False


class Partition:
    """It is `reading` only while deliveries are known to follow on from its lanes' offsets."""

    def __init__(self, job: Job, number: int) -> None:
        self._job, self.number = job, number
        self.lanes: dict[str, Lane] = {}
        self.reading = False
        self.waiting: Problem | None = None
        self.retry_at = 0.0

    @property
    def running(self) -> list[Lane]:
        return [lane for lane in self.lanes.values() if lane.problem is None]

    @property
    def needs_opening(self) -> bool:
        lacking = len(self.lanes) < len(self._job.models)
        return lacking or (not self.reading and bool(self.running))

    def open(self, topic: TopicInfo) -> int | None:
        """Claim the lanes that are lacking. Gives the offset to read from, if any lane can run."""
        job = self._job
        self.reading = False
        for named in job.models:
            if named.name not in self.lanes:
                self.lanes[named.name] = Lane(named, self.number, job.store, topic)
        low, high = job.source.watermarks(self.number)
        for lane in self.lanes.values():
            lane.check_topic(topic)
            lane.check_offsets(low, high, job.skip_expired)
        return min((lane.next_offset for lane in self.running), default=None)

    def hold(self) -> None:
        self.reading = False
        self._job.source.pause(self.number)

    def take(self, delivery: Delivery) -> None:
        starts: dict[int, list[Lane]] = {}
        for lane in self.running:
            start = bisect_left(delivery.messages, lane.next_offset, key=_offset)
            starts.setdefault(start, []).append(lane)
        for start, lanes in starts.items():
            messages = delivery.messages[start:]
            for decoded in self._job.decoder.decode(messages) if messages else ():
                for lane in lanes:
                    if lane.problem is None:
                        lane.take(messages, decoded)
        if delivery.reached is not None:
            for lane in self.running:
                lane.reach(delivery.reached)
        if not self.running:
            self.hold()


def _offset(message: Any) -> int:
    return int(message.offset())
