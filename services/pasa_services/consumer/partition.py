"""One assigned partition: every model's lane, fed from one read, or from two while some lag."""

import time
from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pasa_services import problems
from pasa_services.consumer.job import Job
from pasa_services.consumer.lane import NEAR_OFFSETS, Lane
from pasa_services.consumer.source import Delivery, Fetcher, MessageSource, TopicInfo
from pasa_services.problems import Problem

# Most transactions end within a second, and are not worth a warning.
TRANSACTION_SECONDS = 5.0


@dataclass
class LaneGroup:
    """Lanes that take the same deliveries. Each passes over those that it has had."""

    lanes: list[Lane] = field(default_factory=list)

    @property
    def running(self) -> list[Lane]:
        return [lane for lane in self.lanes if lane.problem is None]

    @property
    def start(self) -> int | None:
        return min((lane.next_offset for lane in self.running), default=None)


class Partition:
    """It is `reading` only while deliveries are known to follow on from its lanes' offsets.

    Lanes far behind the foremost make up the `rear` read, so that they hold no other up. Lanes
    change reads only in `open`, after which both reads start again from their lanes' own offsets.
    That is why none misses a record or takes one twice.
    """

    def __init__(self, job: Job, number: int) -> None:
        self._job, self.number = job, number
        self.lanes: dict[str, Lane] = {}
        self.leading, self.lagging = LaneGroup(), LaneGroup()
        self.reading = False
        self.waiting: Problem | None = None
        self.retry_at = 0.0
        self._last_moved: tuple[int | None, float] = (None, 0.0)

    @property
    def running(self) -> list[Lane]:
        return [lane for lane in self.lanes.values() if lane.problem is None]

    @property
    def needs_opening(self) -> bool:
        if self.lanes.keys() != self._job.models.keys():
            return True
        if not self.reading:
            return bool(self.running)
        return any(not self._is_far_behind(lane) for lane in self.lagging.running)

    def _is_far_behind(self, lane: Lane) -> bool:
        return any(other.next_offset - lane.next_offset > NEAR_OFFSETS for other in self.running)

    def open(self, topic: TopicInfo) -> None:
        """Claim the lanes that are lacking, and share all that can run between the reads."""
        job = self._job
        self.reading = False
        for fingerprint, named in job.models.items():
            if fingerprint not in self.lanes:
                self.lanes[fingerprint] = Lane(named, self.number, job.store, topic)
        low, high = job.source.watermarks(self.number)
        for lane in self.lanes.values():
            lane.check_topic(topic)
            lane.check_offsets(low, high, job.skip_expired)
        self.lagging = LaneGroup([lane for lane in self.running if self._is_far_behind(lane)])
        self.leading = LaneGroup([lane for lane in self.running if lane not in self.lagging.lanes])

    def forget(self, fingerprint: str) -> Lane:
        lane = self.lanes.pop(fingerprint)
        for read in (self.leading, self.lagging):
            read.lanes = [other for other in read.lanes if other is not lane]
        return lane

    def hold(self) -> None:
        self.reading = False
        self._job.source.pause(self.number)

    def take(self, read: LaneGroup, delivery: Delivery) -> None:
        starts: dict[int, list[Lane]] = {}
        for lane in read.running:
            start = bisect_left(delivery.messages, lane.next_offset, key=_offset)
            starts.setdefault(start, []).append(lane)
        for start, lanes in starts.items():
            messages = delivery.messages[start:]
            for decoded in self._job.decoder.decode(messages) if messages else ():
                for lane in lanes:
                    if lane.problem is None:
                        lane.take(messages, decoded)
        if delivery.reached is not None:
            for lane in read.running:
                lane.reach(delivery.reached)
        if not self.running:
            self.hold()

    def held_by_transaction(self, end: int) -> Problem | None:
        """Reading has long stood at the last offset that it may read, which is not the `end`."""
        at, now = self.leading.start, time.monotonic()
        if at is None or at >= end or at != self._last_moved[0]:
            self._last_moved = at, now
            return None
        if now - self._last_moved[1] < TRANSACTION_SECONDS:
            return None
        readable = self._job.source.watermarks(self.number)[1]
        return problems.open_transaction(at) if readable <= at else None


def _offset(message: Any) -> int:
    return int(message.offset())


class CatchUpFetcher:
    def __init__(self, source: MessageSource) -> None:
        self._source = source
        self._fetcher: Fetcher | None = None
        self._reading: set[int] = set()

    @property
    def busy(self) -> bool:
        return bool(self._reading)

    def start(self, partition: Partition) -> None:
        """After each `Partition.open`."""
        if (offset := partition.lagging.start) is not None:
            self._fetcher = self._fetcher or self._source.second_fetcher()
            self._reading.add(partition.number)
            self._fetcher.seek(partition.number, offset)

    def poll(self, partitions: Mapping[int, Partition]) -> dict[int, Delivery]:
        """It first lets go of the partitions that need it no longer."""
        if self._fetcher is None:
            return {}
        wanted = {k for k, each in partitions.items() if each.reading and each.lagging.running}
        for number in self._reading - wanted:
            self._fetcher.pause(number)
        self._reading &= wanted
        if not self._reading:
            self.close()
            return {}
        return {k: found for k, found in self._fetcher.poll().items() if k in self._reading}

    def close(self) -> None:
        if self._fetcher is not None:
            self._fetcher.close()
        self._fetcher, self._reading = None, set()
