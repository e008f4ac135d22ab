"""What cannot be mended is said in the log, the warnings and a metric, and the rest goes on."""

import signal

import pytest

from tests.support.processes import run_pasa, wait_for
from tests.support.stack import QUICKLY, get


def records(count):
    return [{"y": i % 5, "x": i % 3} for i in range(count)]


@pytest.fixture
def running(stack):
    stack.models.write_text('[models.m]\nformula = "y ~ x"')
    stack.create_topic(2)
    stack.publish(records(100))
    consumer = stack.consume(*QUICKLY)
    stack.serve()
    stack.wait_for_records("m", 100)
    return consumer


def test_expired_offsets_stop_a_partition_until_told_to_go_on(stack, running):
    running.stop()
    stack.publish(records(100))
    stack.publish(records(30), partition=1)
    stack.expire({0: 160})
    consumer = stack.consume(*QUICKLY)
    stack.wait_for_warning(
        "m", "Partition 0: 60 offsets expired before they were read, so reading has stopped"
    )
    assert stack.wait_for_records("m", 130)["n"] == 130
    assert "--skip-expired" in consumer.output
    assert 'pasa_partition_lost_offsets{model="m",partition="0"} 60.0' in get(
        f"{stack.api}/metrics"
    )

    consumer.stop()
    stack.consume("--skip-expired", *QUICKLY)
    assert stack.wait_for_records("m", 170)["n"] == 170
    stack.wait_for_warning("m", "60 offsets expired before they were read, and were passed over")


def test_offsets_that_expire_under_a_running_consumer(stack, running):
    running.send(signal.SIGSTOP)
    stack.publish(records(1))  # It answers the fetch that was already waiting.
    stack.publish(records(99))
    stack.expire({0: 200})
    running.send(signal.SIGCONT)
    stack.wait_for_warning("m", "offsets expired before they were read, so reading has stopped")
    first = stack.model("m", "/partitions")["partitions"][0]
    assert first["n"] + first["lost_offsets"] == 200


def test_a_rebuild_from_a_topic_that_has_lost_its_beginning(stack, running, redis_server):
    stack.expire({0: 40})
    redis_server.client.flushall()
    stack.wait_for_warning("m", "The first 40 offsets had expired")
    assert stack.wait_for_records("m", 60)["n"] == 60


def test_a_recreated_topic_never_reaches_the_old_state(stack, running):
    stack.admin.delete_topics([stack.topic])[stack.topic].result()
    wait_for(lambda: stack.topic not in stack.admin.list_topics(timeout=10).topics)
    stack.create_topic(2)
    stack.publish(records(500))
    assert stack.wait_for_warning("m", "was deleted and recreated")["n"] == 100
    assert "pasa state drop" in running.output
    assert 'kind="topic_recreated"' in get(f"{stack.api}/metrics")

    run_pasa("state", "drop", "m", "--yes", "--redis", stack.redis_url, check=True)
    assert stack.wait_until("m", lambda r: r["n"] >= 500 and not r["warnings"])["n"] == 500
