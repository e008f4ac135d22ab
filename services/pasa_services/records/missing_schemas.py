"""When to wait for a schema that the registry does not know, and when to ask for it again.

A node of the registry can lag behind a new schema, so one "not found" does not prove that an id is
bad. A record is skipped only if the registry still lacks its schema after a wait. Nothing here
sleeps: a consumer pauses the one partition, and comes back to it.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

# A node follows the registry's own Kafka topic, so it is seldom more than a second behind. This
# also outlasts the election of a new leader for that topic, which Kafka begins after 9 s.
DEFAULT_WAIT_SECONDS = 15.0

# A topic may hold any number of bad ids. After so many full waits in vain within the period, a
# wait counts from the message's timestamp. Then a backlog is read without further stops.
_VAIN_WAITS = 2
_VAIN_PERIOD_SECONDS = 600.0

# A consumer must get back to its group and its heartbeats, which expire after 10 s.
_ASKING_SECONDS_FOR_A_BATCH = 2.0
_LEAST_SECONDS_BETWEEN_ASKS = 0.5
_REPEATED_ASKS_A_SECOND = 10  # for all missing ids together
_MOST_REMEMBERED = 50_000  # This is several polls in which every message has another bad id.


@dataclass
class _MissingSchema:
    """When the registry was asked for an id that it lacks, and until when records wait for it."""

    first_asked: float
    last_asked: float
    deadline: float | None = None  # It is set by the first message that needs the schema.
    has_full_wait: bool = False

    @property
    def is_given_up(self) -> bool:
        """The registry has said "not found" at or after the deadline."""
        return self.deadline is not None and self.last_asked >= self.deadline


class MissingSchemas:
    """The ids that the registry has not found.

    Within one batch an id is asked for once at most, so all its records there are treated alike.
    """

    def __init__(self, wait_seconds: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.wait_seconds = wait_seconds
        self._clock = clock
        self._misses: dict[bytes, _MissingSchema] = {}
        self._ends_of_vain_waits = deque([-math.inf] * _VAIN_WAITS, maxlen=_VAIN_WAITS)
        self._batch_began = clock()
        self._seconds_asking = 0.0
        self._skips_are_final = False

    def begin_batch(self, skips_are_final: bool) -> None:
        """Start a batch. With `skips_are_final`, an id that was given up is not asked for again."""
        self._batch_began = self._clock()
        self._seconds_asking = 0.0
        self._skips_are_final = skips_are_final
        excess = max(0, len(self._misses) - _MOST_REMEMBERED)
        for prefix in list(islice(self._misses, excess)):
            del self._misses[prefix]

    def should_ask(self, prefix: bytes) -> bool:
        """Whether to ask the registry now for a schema that is not at hand."""
        if self._seconds_asking >= _ASKING_SECONDS_FOR_A_BATCH:
            return False
        miss = self._misses.get(prefix)
        if miss is None:
            return True
        if miss.is_given_up and self._skips_are_final:
            return False
        # Once the deadline has passed, one more answer decides whether the records are skipped.
        if miss.deadline is not None and miss.last_asked < miss.deadline <= self._batch_began:
            return True
        pause = max(_LEAST_SECONDS_BETWEEN_ASKS, len(self._misses) / _REPEATED_ASKS_A_SECOND)
        return miss.last_asked + pause <= self._batch_began

    def note_missing(self, prefix: bytes, asked_at: float) -> None:
        """The registry answered "not found" to a request that was sent at `asked_at`."""
        self._seconds_asking += self._clock() - asked_at
        self._misses.setdefault(prefix, _MissingSchema(asked_at, asked_at)).last_asked = asked_at

    def note_found(self, prefix: bytes) -> bool:
        """Forget the id. Says whether it had been given up, so that records were skipped."""
        miss = self._misses.pop(prefix, None)
        return miss is not None and miss.is_given_up

    def is_awaited(self, prefix: bytes, message_age: float | None) -> bool:
        """Whether a message whose schema is not at hand must wait, and not be skipped.

        `message_age` is the seconds since the message's timestamp, if it has one.
        """
        miss = self._misses.get(prefix)
        if miss is None:  # The batch ran out of time before this id was asked for.
            return True
        if miss.deadline is None:
            last_but_one = self._ends_of_vain_waits[0]
            miss.has_full_wait = miss.first_asked - last_but_one > _VAIN_PERIOD_SECONDS
            wait = self.wait_seconds if miss.has_full_wait else self._rest_of_wait(message_age)
            miss.deadline = miss.first_asked + wait
        if not miss.is_given_up:
            return True
        # Waits that overlap hold reading up only once, so they count as one.
        if miss.has_full_wait and miss.first_asked > self._ends_of_vain_waits[-1]:
            self._ends_of_vain_waits.append(miss.last_asked)
        return False

    def _rest_of_wait(self, message_age: float | None) -> float:
        """The seconds left of a wait that began when the message was sent.

        It can count from then, since a schema is registered before its messages are sent.
        """
        if message_age is None or abs(message_age) >= self.wait_seconds:
            return 0.0
        return self.wait_seconds - max(0.0, message_age)
