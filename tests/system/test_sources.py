"""One suite for both sources: real Kafka, and the demo's replay."""

import pytest

from pasa_services.consumer.kafka import KafkaSource
from pasa_services.demo.replay import ReplaySource
from pasa_services.kafka_settings import KafkaSettings
from tests.support.processes import wait_for

VALUES = [b"%d" % i for i in range(20)]


class Listener:
    def __init__(self, starts):
        self.starts, self.given_up = starts, []

    def assigned(self, partition):
        return self.starts[partition]

    def revoked(self, partitions, lost):
        self.given_up += partitions


@pytest.fixture(params=["kafka", "replay"])
def source(request):
    if request.param == "replay":
        return ReplaySource(VALUES, 2)
    stack = request.getfixturevalue("stack")
    stack.create_topic(2)
    for partition in (0, 1):
        stack.publish(VALUES[partition::2], partition)
    return KafkaSource(KafkaSettings(stack.kafka, stack.topic))


def read_to_end(source, partition):
    found = []

    def reached():
        deliveries = source.poll()
        assert not any(d.messages for k, d in deliveries.items() if k != partition)
        if partition in deliveries:
            found.extend((m.offset(), m.value()) for m in deliveries[partition].messages)
            return deliveries[partition].reached == 10
        return False

    wait_for(reached)
    return found


def test_assignment_seeking_and_closing(source):
    listener = Listener({0: 7, 1: None})
    source.subscribe(listener)
    assert read_to_end(source, 0) == [(7, b"14"), (8, b"16"), (9, b"18")]
    assert (source.watermarks(1), source.known_end(0), source.describe().partitions) == (
        (0, 10),
        10,
        2,
    )

    source.seek(1, 8)
    assert read_to_end(source, 1) == [(8, b"17"), (9, b"19")]
    source.pause(0)
    source.seek(0, 0)
    assert read_to_end(source, 0) == list(enumerate(VALUES[::2]))
    source.close()
    assert sorted(listener.given_up) == [0, 1]
