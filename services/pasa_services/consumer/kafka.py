"""A topic on Kafka, read as a member of a consumer group."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_INVALID,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient

from pasa_services import logs
from pasa_services.consumer.source import Delivery, Listener, TopicInfo
from pasa_services.errors import UnavailableError
from pasa_services.kafka_settings import KafkaSettings, describe

log = logging.getLogger(__name__)

POLL_RECORDS = 8192
POLL_SECONDS = 0.1
_TIMEOUT = 2.0

TUNING = {
    "session.timeout.ms": 10_000,  # how long a killed member holds its partitions
    "heartbeat.interval.ms": 1000,
    "topic.metadata.refresh.interval.ms": 5000,  # how soon new topics and partitions are seen
    "fetch.queue.backoff.ms": 10,  # the default of a second idles a fast consumer
    "fetch.wait.max.ms": 100,
    "reconnect.backoff.max.ms": 2000,
}
_FIXED = {
    "group.protocol": "classic",
    "partition.assignment.strategy": "cooperative-sticky",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "allow.auto.create.topics": False,
}


class KafkaSource:
    def __init__(self, settings: KafkaSettings, group: str | None = None) -> None:
        self._topic = settings.topic
        group = settings.group(group)
        properties = {k: v for k, v in settings.properties.items() if k != "group.id"}
        settings = replace(settings, properties=properties)
        self._consumer = settings.client(Consumer, {**TUNING, "group.id": group}, _FIXED)
        self._admin = settings.client(AdminClient, {"reconnect.backoff.max.ms": 2000})
        self._owned: set[int] = set()
        self._revoked: set[int] = set()

    def subscribe(self, listener: Listener) -> None:
        def on_assign(consumer: Consumer, partitions: list[TopicPartition]) -> None:
            starts = {p.partition: listener.assigned(p.partition) for p in partitions}
            self._owned |= starts.keys()
            consumer.incremental_assign(
                [self._at(k, OFFSET_BEGINNING if at is None else at) for k, at in starts.items()]
            )
            for partition in (k for k, at in starts.items() if at is None):
                self.pause(partition)

        def on_revoke(partitions: list[TopicPartition], lost: bool) -> None:
            numbers = [p.partition for p in partitions]
            self._owned -= set(numbers)
            self._revoked |= set(numbers)
            listener.revoked(numbers, lost)
            with suppress(KafkaException):  # A pause would outlive the assignment.
                self._consumer.resume(partitions)

        self._consumer.subscribe(
            [self._topic],
            on_assign=on_assign,
            on_revoke=lambda _, partitions: on_revoke(partitions, False),
            on_lost=lambda _, partitions: on_revoke(partitions, True),
        )

    def poll(self) -> dict[int, Delivery]:
        self._revoked.clear()
        self._admin.poll(0)
        try:
            messages = self._consumer.consume(POLL_RECORDS, POLL_SECONDS)
        except KafkaException as error:
            # Records whose position has already advanced are gone with the call.
            logs.warn_now_and_then(log, f"Kafka: {describe(error)}")
            return {partition: Delivery(broken=True) for partition in self._owned}
        deliveries = {partition: Delivery() for partition in self._owned}
        if any(map(Message.error, messages)):
            messages = [m for m in messages if not self._is_event(m, deliveries)]
        for partition, run in groupby(messages, Message.partition):
            if partition in deliveries:
                deliveries[partition].messages += run
        # Lost and regained within the call: what came before cannot be told from what came after.
        return deliveries | {k: Delivery(broken=True) for k in self._revoked & self._owned}

    def _is_event(self, message: Message, deliveries: dict[int, Delivery]) -> bool:
        error, partition = message.error(), message.partition()
        if error is None:
            return False
        delivery = deliveries.get(-1 if partition is None else partition, Delivery())
        if error.code() == KafkaError._PARTITION_EOF:
            delivery.reached = message.offset()
            return True
        if error.fatal():
            raise UnavailableError(f"Kafka's client cannot go on ({error.str()}). Restart it.")
        # After an error librdkafka may stall, or pass over what it could not read.
        delivery.broken = True
        logs.warn_now_and_then(log, f"Kafka: {error.str()}")
        return True

    def seek(self, partition: int, offset: int) -> None:
        # In this order, since resuming goes back to the position at the pause.
        with self._reaching_kafka():
            self._consumer.resume([self._at(partition)])
            try:
                self._consumer.seek(self._at(partition, offset))
            except KafkaException:  # After an offset out of range, only assigning again helps.
                self._consumer.incremental_unassign([self._at(partition)])
                self._consumer.incremental_assign([self._at(partition, offset)])

    def pause(self, partition: int) -> None:
        with suppress(KafkaException):  # The consumer drops what it has not asked for.
            self._consumer.pause([self._at(partition)])

    def describe(self) -> TopicInfo:
        with self._reaching_kafka():
            futures: Any = self._admin.describe_topics(
                TopicCollection([self._topic]), request_timeout=_TIMEOUT
            )
            found = futures[self._topic].result()
        return TopicInfo(self._topic, str(found.topic_id), len(found.partitions))

    def watermarks(self, partition: int) -> tuple[int, int]:
        with self._reaching_kafka():
            found = self._consumer.get_watermark_offsets(self._at(partition), timeout=_TIMEOUT)
        if found is None or min(found) < 0:
            raise UnavailableError(f"Kafka gave no offsets for partition {partition}.")
        return found

    def known_end(self, partition: int) -> int | None:
        with suppress(KafkaException):
            _, end = self._consumer.get_watermark_offsets(self._at(partition), cached=True)
            return end if end >= 0 else None
        return None

    def commit(self, offsets: dict[int, int]) -> None:
        with suppress(KafkaException):
            places = [self._at(partition, offset) for partition, offset in offsets.items()]
            self._consumer.commit(offsets=places, asynchronous=True)

    def close(self) -> None:
        self._consumer.close()

    def _at(self, partition: int, offset: int = OFFSET_INVALID) -> TopicPartition:
        return TopicPartition(self._topic, partition, offset)

    @contextmanager
    def _reaching_kafka(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            raise UnavailableError(
                f"Kafka cannot serve the topic {self._topic} ({describe(error)}). "
                "Check that the broker runs and the topic exists."
            ) from error
