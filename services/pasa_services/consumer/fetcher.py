"""A topic on Kafka, read at chosen offsets by a client that joins no group."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

from confluent_kafka import (
    OFFSET_INVALID,
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, OffsetSpec  # type: ignore[attr-defined]

from pasa_services.consumer import refusals
from pasa_services.consumer.source import Delivery, TopicInfo
from pasa_services.errors import UnavailableError
from pasa_services.kafka_settings import KafkaSettings, describe, report

log = logging.getLogger(__name__)

POLL_RECORDS = 8192
POLL_SECONDS = 0.1
_TIMEOUT = 2.0
_POLICY_SECONDS = 30  # between looks at the topic's cleanup.policy
_DENIED_SECONDS = 3600  # The brokers log each denial, so a login without the right seldom asks.

_RECONNECTING = {"reconnect.backoff.max.ms": 2000}
FETCHING = {
    "topic.metadata.refresh.interval.ms": 5000,  # how soon new topics and partitions are seen
    "fetch.queue.backoff.ms": 10,  # the default of a second idles a fast consumer
    "fetch.wait.max.ms": 100,
    **_RECONNECTING,
}
FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "allow.auto.create.topics": False,
}


class _CleanupPolicy:
    """Whether one topic is compacted. Not being able to find out never keeps it from being read."""

    def __init__(self, admin: AdminClient, name: str, topic_id: str) -> None:
        self.topic_id = topic_id
        self._admin = admin
        self._resource = ConfigResource("topic", name)
        self._compacted = False
        self._due = 0.0
        self._asked: Future[Any] | None = None
        self._ask()
        self._take_answer()

    def is_compacted(self) -> bool:
        """The last answer. Only the first is waited for."""
        if self._asked is None and time.monotonic() >= self._due:
            self._ask()
        elif self._asked is not None and self._asked.done():
            self._take_answer()
        return self._compacted

    def _ask(self) -> None:
        self._due = time.monotonic() + _POLICY_SECONDS
        answers = self._admin.describe_configs([self._resource], request_timeout=_TIMEOUT)
        self._asked = answers[self._resource]

    def _take_answer(self) -> None:
        asked, self._asked = self._asked, None
        try:
            policy = asked.result().get("cleanup.policy") if asked else None
        except KafkaException as error:
            if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                self._due = time.monotonic() + _DENIED_SECONDS
            log.debug("The topic's cleanup.policy is not known: %s", describe(error))
            return
        self._compacted = policy is not None and "compact" in (policy.value or "")


class KafkaFetcher:
    """librdkafka wants a group's name even of a client that never joins it."""

    def __init__(self, settings: KafkaSettings, group: str = "pasa") -> None:
        self._settings, self._topic, self._group = settings, settings.topic, group
        self._owned: set[int] = set()
        # librdkafka says some refusals only once, so each is kept until the opposite is seen.
        self._refusals: dict[int, UnavailableError] = {}
        self._last_heard = ""
        self._admin: Any = None
        self._policy: _CleanupPolicy | None = None
        self._consumer = self._new_consumer()

    def _new_consumer(self) -> Consumer:
        defaults = {**FETCHING, "group.id": self._group, "error_cb": self._hear}
        return self._without_group().client(Consumer, defaults, FIXED)

    def poll(self, wait: bool = True) -> dict[int, Delivery]:
        try:
            messages = self._consumer.consume(POLL_RECORDS, POLL_SECONDS * wait)
        except KafkaException as error:
            # Records whose position has already advanced are gone with the call.
            self._hear(error.args[0])
            return {partition: Delivery(broken=True) for partition in self._owned}
        deliveries = {partition: Delivery() for partition in self._owned}
        if any(map(Message.error, messages)):
            messages = [m for m in messages if not self._is_event(m, deliveries)]
        elif messages:
            self._was_served()
        for partition, run in groupby(messages, Message.partition):
            if partition in deliveries:
                deliveries[partition].messages += run
        return deliveries

    def _is_event(self, message: Message, deliveries: dict[int, Delivery]) -> bool:
        error, partition = message.error(), message.partition()
        if error is None:
            return False
        delivery = deliveries.get(-1 if partition is None else partition, Delivery())
        if error.code() == KafkaError._PARTITION_EOF:
            delivery.reached = message.offset()
            self._was_served()
        elif self._concerns_it(error):
            # After an error librdkafka may stall, or pass over what it could not read.
            delivery.broken = True
            self._hear(error)
        return True

    def _concerns_it(self, error: KafkaError) -> bool:
        return bool(error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED)

    def _hear(self, error: KafkaError) -> None:
        if not self._concerns_it(error):
            return
        if found := refusals.refusal(error, self._topic, self._group):
            self._refusals[error.code()] = found
        elif error.code() in (KafkaError._TRANSPORT, KafkaError._RESOLVE):
            self._last_heard = describe(error)
        report(error)

    def _was_served(self) -> None:
        self._refusals.pop(KafkaError.TOPIC_AUTHORIZATION_FAILED, None)

    def check(self) -> None:
        for found in self._refusals.values():
            raise UnavailableError(str(found), found.kind)

    def seek(self, partition: int, offset: int) -> None:
        at = self._at(partition, offset)
        with self._reaching_kafka():
            if partition in self._owned:
                # In this order, since resuming goes back to the position at the pause.
                self._consumer.resume([self._at(partition)])
                with suppress(KafkaException):
                    self._consumer.seek(at)
                    return
                # After an offset out of range, only assigning again helps.
                self._consumer.incremental_unassign([self._at(partition)])
            self._consumer.incremental_assign([at])
        self._owned.add(partition)

    def pause(self, partition: int) -> None:
        if partition in self._owned:
            self._owned.remove(partition)
            with suppress(KafkaException):
                self._consumer.incremental_unassign([self._at(partition)])

    def describe(self) -> TopicInfo:
        if self._admin is None:
            defaults = {**_RECONNECTING, "error_cb": self._hear}
            self._admin = self._without_group().client(AdminClient, defaults)
        with self._reaching_kafka():
            try:
                asked = TopicCollection([self._topic])
                futures = self._admin.describe_topics(asked, request_timeout=_TIMEOUT)
                found = futures[self._topic].result()
            finally:
                self._admin.poll(0)
        mended = (refusals.LOGIN, refusals.TLS)
        self._refusals = {k: each for k, each in self._refusals.items() if each.kind not in mended}
        self._last_heard = ""
        topic_id = str(found.topic_id)
        if self._policy is None or self._policy.topic_id != topic_id:
            self._policy = _CleanupPolicy(self._admin, self._topic, topic_id)
        return TopicInfo(self._topic, topic_id, len(found.partitions), self._policy.is_compacted())

    def _without_group(self) -> KafkaSettings:
        own = {k: v for k, v in self._settings.properties.items() if not k.startswith("group.")}
        return replace(self._settings, properties=own)

    def watermarks(self, partition: int) -> tuple[int, int]:
        with self._reaching_kafka():
            found = self._consumer.get_watermark_offsets(self._at(partition), timeout=_TIMEOUT)
        if found is None or min(found) < 0:
            raise UnavailableError(f"Kafka gave no offsets for partition {partition}.")
        return found

    def written_ends(self, partitions: int) -> list[int]:
        """Each partition's end with its open transactions, once the topic has been described."""
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        asked = {TopicPartition(self._topic, k): latest for k in range(partitions)}
        with self._reaching_kafka():
            answers = self._admin.list_offsets(
                asked, isolation_level=IsolationLevel.READ_UNCOMMITTED, request_timeout=_TIMEOUT
            )
            ends = {place.partition: answer.result().offset for place, answer in answers.items()}
        return [ends[k] for k in range(partitions)]

    def close(self) -> None:
        with suppress(KafkaException):
            self._consumer.close()

    def _at(self, partition: int, offset: int = OFFSET_INVALID) -> TopicPartition:
        return TopicPartition(self._topic, partition, offset)

    @contextmanager
    def _reaching_kafka(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            if found := refusals.refusal(error.args[0], self._topic, self._group):
                raise found from error
            self.check()
            cause = self._last_heard or describe(error)
            raise UnavailableError(
                f"Kafka cannot serve the topic {self._topic} ({cause}). "
                "Check that the broker runs, that the topic exists, and security.protocol."
            ) from error
