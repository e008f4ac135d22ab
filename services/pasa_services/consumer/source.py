"""What the consumer needs from a topic. Kafka and the demo's replay both provide it."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol


class TopicInfo(NamedTuple):
    name: str
    id: str
    partitions: int
    compacted: bool = False  # as far as is known: a login may lack the right to ask


@dataclass
class Delivery:
    """One partition's share of a poll. Messages have `value()`, `headers()` and `offset()`.

    `reached` is the partition's end, if reading has come to it: transactions and compaction leave
    offsets with no message. `broken` says that reading must be started again from known offsets.
    """

    messages: list[Any] = field(default_factory=list)
    reached: int | None = None
    broken: bool = False


class Listener(Protocol):
    """Called inside `poll`. Neither method may raise."""

    def assigned(self, partition: int) -> int | None:
        """The offset to start at, or None to hold the partition until `seek`."""

    def revoked(self, partitions: list[int], lost: bool) -> None: ...


class Fetcher(Protocol):
    """One position in each partition.

    Methods that must reach the broker raise `UnavailableError` when they cannot.
    """

    def poll(self, wait: bool = True) -> dict[int, Delivery]: ...

    def seek(self, partition: int, offset: int) -> None:
        """Deliver from this offset on, and nothing fetched before."""

    def pause(self, partition: int) -> None: ...

    def close(self) -> None: ...


class MessageSource(Fetcher, Protocol):
    """The partitions that the consumer is assigned. Closing revokes them all."""

    def subscribe(self, listener: Listener) -> None: ...

    def second_fetcher(self) -> Fetcher:
        """It reads whichever partitions it is told to `seek` in, and leaves these positions be."""

    def check(self) -> None:
        """Raises `UnavailableError` while something keeps it from reading at all."""

    def describe(self) -> TopicInfo: ...

    def watermarks(self, partition: int) -> tuple[int, int]:
        """The first offset still held, and the one after the last that may be read."""

    def known_end(self, partition: int) -> int | None:
        """The end as last heard of, without asking."""

    def commit(self, offsets: dict[int, int]) -> None:
        """For lag monitors only. It may fail silently."""
