"""A topic held in memory, whose messages appear at a set rate."""

import time
from collections.abc import Sequence

from pasa_services.consumer.source import Delivery, Listener, TopicInfo

_POLL_RECORDS = 4096


class ReplayMessage:
    __slots__ = ("_offset", "_value")

    def __init__(self, value: bytes | None, offset: int) -> None:
        self._value = value
        self._offset = offset

    def value(self) -> bytes | None:
        return self._value

    def offset(self) -> int:
        return self._offset

    def headers(self) -> None:
        """There are none."""


class ReplaySource:
    """The values are dealt round the partitions. One consumer gets them all."""

    def __init__(
        self, values: Sequence[bytes | None], partitions: int, rate: float | None = None
    ) -> None:
        self._values = values
        self._count = partitions
        self._rate = rate
        self._started = time.monotonic()
        self._listener: Listener | None = None
        self._positions: dict[int, int | None] = {}

    def subscribe(self, listener: Listener) -> None:
        self._listener = listener

    def second_fetcher(self) -> "ReplaySource":
        other = ReplaySource(self._values, self._count, self._rate)
        other._started = self._started
        return other

    def check(self) -> None:
        """Nothing can keep a replay from reading."""

    def poll(self, wait: bool = True) -> dict[int, Delivery]:
        if self._listener and not self._positions:
            self._positions = {k: self._listener.assigned(k) for k in range(self._count)}
        deliveries = {k: self._next(k, at) for k, at in self._positions.items() if at is not None}
        if wait and (self._rate or not any(each.messages for each in deliveries.values())):
            time.sleep(0.05)
        return deliveries

    def _next(self, partition: int, start: int) -> Delivery:
        end = self.known_end(partition)
        self._positions[partition] = stop = max(start, min(end, start + _POLL_RECORDS))
        values = self._values[start * self._count + partition : stop * self._count : self._count]
        return Delivery(
            list(map(ReplayMessage, values, range(start, stop))), end if stop == end else None
        )

    def seek(self, partition: int, offset: int) -> None:
        self._positions[partition] = offset

    def pause(self, partition: int) -> None:
        self._positions[partition] = None

    def describe(self) -> TopicInfo:
        return TopicInfo("observations", "replay", self._count)

    def watermarks(self, partition: int) -> tuple[int, int]:
        return 0, self.known_end(partition)

    def known_end(self, partition: int) -> int:
        published = len(self._values)
        if self._rate:
            published = min(published, int((time.monotonic() - self._started) * self._rate))
        return len(range(partition, published, self._count))

    def commit(self, offsets: dict[int, int]) -> None:
        """No lag monitor watches a replay."""

    def close(self) -> None:
        if self._listener:
            self._listener.revoked(list(self._positions), lost=False)
