"""Publish a table's rows to a topic, one JSON object to a message."""

import time
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any

import polars as pl
from confluent_kafka import KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from pasa_core.data.frames import FrameColumns
from pasa_core.errors import PasaError
from pasa_services.errors import UnavailableError
from pasa_services.kafka_settings import KafkaSettings, describe

DEFAULT_PARTITIONS = 8
_TIMEOUT = 15.0
_TUNING = {"linger.ms": 20, "compression.type": "lz4", "message.timeout.ms": 120_000}
_FIXED = {"enable.idempotence": True, "delivery.report.only.error": True}


def json_lines(frame: pl.DataFrame) -> list[bytes]:
    """Each row as one JSON object."""
    return frame.write_ndjson().encode().split(b"\n")[:-1]


def ensure_topic(settings: KafkaSettings, partitions: int | None) -> int:
    """Create the topic if it is missing. Gives its number of partitions."""
    admin = settings.client(AdminClient)
    topic = settings.topic
    deadline = time.monotonic() + _TIMEOUT
    try:
        if topic not in admin.list_topics(timeout=_TIMEOUT).topics:
            _create(admin, NewTopic(topic, partitions or DEFAULT_PARTITIONS))
        while time.monotonic() < deadline + _TIMEOUT:
            metadata = admin.list_topics(timeout=_TIMEOUT).topics.get(topic)
            if (
                metadata
                and metadata.partitions
                and all(partition.leader >= 0 for partition in metadata.partitions.values())
            ):
                return len(metadata.partitions)
            time.sleep(0.1)
    except KafkaException as error:
        admin.poll(0)
        raise UnavailableError(
            f"Cannot prepare the topic {topic} at {settings.servers} ({describe(error)}). "
            "Check that the broker runs, --kafka, and any login in --kafka-config."
        ) from error
    raise UnavailableError(f"Some partitions of {topic} have no leader. Check the brokers.")


def _create(admin: AdminClient, topic: NewTopic) -> None:
    try:
        admin.create_topics([topic], request_timeout=_TIMEOUT)[topic.topic].result()
    except KafkaException as error:
        if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
            raise


def _keys(frame: pl.DataFrame, column: str) -> Iterator[bytes]:
    """Each row's key. It is spelled as a level is, so that 3 and 3.0 go to one partition."""
    if column not in frame.columns:
        return repeat(b"")
    codes, levels, _ = FrameColumns(frame).labels(column)
    return map([level.encode() for level in levels].__getitem__, codes.tolist())


class Publisher:
    """Sends rows to a topic, at no more than `rate` a second.

    Each row goes to the next of `partitions` or, with a key, where Java's producer would send it.
    """

    def __init__(
        self, settings: KafkaSettings, partitions: Iterator[int], rate: float | None
    ) -> None:
        self._topic = settings.topic
        self._rate = rate
        self._partitions = partitions
        self._failures: list[KafkaError] = []
        tuning = {**_TUNING, "partitioner": "murmur2", "on_delivery": self._on_delivery}
        self._producer = settings.client(Producer, tuning, _FIXED)
        self._started = time.monotonic()
        self.sent = 0

    def _on_delivery(self, error: KafkaError | None, message: Message) -> None:
        if error is not None:
            self._failures.append(error)

    def publish(self, frames: Iterable[pl.DataFrame], key: str | None = None) -> int:
        """Send every row, and give their number. An error says how many got through before it."""
        try:
            for frame in frames:
                self._send_frame(frame, key)
            self._flush()
        except (PasaError, KafkaException, KeyboardInterrupt) as error:
            unsent = self._producer.flush(_TIMEOUT)
            cause = "Interrupted." if isinstance(error, KeyboardInterrupt) else describe(error)
            raise PasaError(
                f"{cause} {self.sent - unsent - len(self._failures):,} records were published "
                "before that. Publishing them again would count them twice."
            ) from error
        return self.sent

    def _send_frame(self, frame: pl.DataFrame, key: str | None) -> None:
        # With a rate, a twentieth of a second's rows go at once, so that they flow evenly.
        rows_at_once = max(1, min(10_000, int((self._rate or 1e9) / 20)))
        for part in frame.iter_slices(rows_at_once):
            # Each is a key and a partition. With partition -1, the key's hash decides.
            destinations: Iterator[tuple[bytes | None, int]] = (
                zip(repeat(None), self._partitions)
                if key is None
                else zip(_keys(part, key), repeat(-1))
            )
            for value, (message_key, partition) in zip(
                json_lines(part), destinations, strict=False
            ):
                self._send(value, message_key, partition)
            self._producer.poll(0)
            self._raise_failures()
            if self._rate:
                time.sleep(max(0.0, self._started + self.sent / self._rate - time.monotonic()))

    def _send(self, value: bytes, key: Any, partition: int) -> None:
        """Queue one message, and wait for room if the queue is full."""
        while True:
            try:
                self._producer.produce(self._topic, value, key, partition)
            except BufferError:
                self._producer.poll(0.05)
            else:
                self.sent += 1
                return

    def _flush(self) -> None:
        while self._producer.flush(0.5):
            self._raise_failures()
        self._raise_failures()

    def _raise_failures(self) -> None:
        if self._failures:
            raise UnavailableError(f"Kafka refused a record: {self._failures[0].str()}.")
