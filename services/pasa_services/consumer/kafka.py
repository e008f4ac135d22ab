"""A topic on Kafka, read as a member of a consumer group."""

import logging
import time
from contextlib import suppress
from dataclasses import replace

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, TopicPartition

from pasa_services import logs
from pasa_services.consumer import refusals
from pasa_services.consumer.fetcher import FETCHING, FIXED, KafkaFetcher
from pasa_services.consumer.source import Delivery, Listener
from pasa_services.errors import UnavailableError
from pasa_services.kafka_settings import KafkaSettings

log = logging.getLogger(__name__)

_CLASSIC = {
    "session.timeout.ms": 10_000,  # how long a killed member holds its partitions
    "heartbeat.interval.ms": 1000,
}
_STICKY = {"partition.assignment.strategy": "cooperative-sticky"}
TUNING = FETCHING | _CLASSIC
# Seconds from a client's death to the next. They double while clients keep dying, as two with
# one group.instance.id do by turns.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0


class KafkaSource(KafkaFetcher):
    """Without `commits`, Kafka forgets the group as soon as it is empty."""

    def __init__(
        self, settings: KafkaSettings, group: str | None = None, commits: bool = True
    ) -> None:
        self._commits = commits
        self._listener: Listener | None = None
        self._revoked: set[int] = set()
        self._died: float | None = None
        self._made, self._pause = time.monotonic(), 0.0
        super().__init__(settings, settings.group(group))

    def _new_consumer(self) -> Consumer:
        own = {k: v for k, v in self._settings.properties.items() if k != "group.id"}
        defaults = {"group.id": self._group, "error_cb": self._hear}
        if own.get("group.protocol", "").lower() != "consumer":
            defaults, fixed = defaults | TUNING, FIXED | _STICKY
        else:
            defaults, fixed = defaults | FETCHING, FIXED
            for key in own.keys() & (_CLASSIC | _STICKY).keys():
                log.warning("%s is ignored: with group.protocol=consumer, the broker sets it.", key)
                del own[key]
        return replace(self._settings, properties=own).client(Consumer, defaults, fixed)

    def second_fetcher(self) -> KafkaFetcher:
        return KafkaFetcher(self._settings, self._group)

    def subscribe(self, listener: Listener) -> None:
        def on_assign(consumer: Consumer, partitions: list[TopicPartition]) -> None:
            if self._died is None:
                self._refusals.clear()
            starts = {p.partition: listener.assigned(p.partition) for p in partitions}
            self._owned |= starts.keys()
            with suppress(KafkaException):  # Only a dead client refuses.
                consumer.incremental_assign(
                    [self._at(k, OFFSET_BEGINNING if x is None else x) for k, x in starts.items()]
                )
            for partition in (k for k, at in starts.items() if at is None):
                self.pause(partition)

        def on_revoke(partitions: list[TopicPartition], lost: bool) -> None:
            self._give_up([p.partition for p in partitions], lost)
            with suppress(KafkaException):  # A pause would outlive the assignment.
                self._consumer.resume(partitions)

        self._listener = listener
        self._consumer.subscribe(
            [self._topic],
            on_assign=on_assign,
            on_revoke=lambda _, partitions: on_revoke(partitions, self._died is not None),
            on_lost=lambda _, partitions: on_revoke(partitions, True),
        )

    def _give_up(self, partitions: list[int], lost: bool) -> None:
        self._owned -= set(partitions)
        self._revoked |= set(partitions)
        if self._listener:
            self._listener.revoked(partitions, lost)

    def poll(self, wait: bool = True) -> dict[int, Delivery]:
        self._revoked.clear()
        deliveries = super().poll(wait) if self._died is None else {}
        if self._died is not None:
            self._revive(self._died)
            return {}
        # Lost and regained within the call: what came before cannot be told from what came after.
        return deliveries | {k: Delivery(broken=True) for k in self._revoked & self._owned}

    def _concerns_it(self, error: KafkaError) -> bool:
        return True

    def _hear(self, error: KafkaError) -> None:
        super()._hear(error)
        if refusals.is_fatal(error) and self._died is None:
            self._died = time.monotonic()
            again = self._died - self._made < 2 * _LONGEST_PAUSE
            self._pause = min(max(2 * self._pause * again, _FIRST_PAUSE), _LONGEST_PAUSE)

    def _revive(self, died: float) -> None:
        self._give_up(sorted(self._owned), lost=True)
        if time.monotonic() < died + self._pause or self._listener is None:
            time.sleep(0.1)
            return
        try:
            successor = self._new_consumer()
        except UnavailableError as error:  # A login's credentials may be out of reach for a while.
            logs.warn_now_and_then(log, str(error))
            self._died = time.monotonic()
            return
        self.close()
        self._consumer, self._died, self._made = successor, None, time.monotonic()
        self.subscribe(self._listener)

    def pause(self, partition: int) -> None:
        with suppress(KafkaException):  # The consumer drops what it has not asked for.
            self._consumer.pause([self._at(partition)])

    def known_end(self, partition: int) -> int | None:
        with suppress(KafkaException):
            _, end = self._consumer.get_watermark_offsets(self._at(partition), cached=True)
            return end if end >= 0 else None
        return None

    def commit(self, offsets: dict[int, int]) -> None:
        if self._commits:
            with suppress(KafkaException):
                places = [self._at(partition, offset) for partition, offset in offsets.items()]
                self._consumer.commit(offsets=places, asynchronous=True)
