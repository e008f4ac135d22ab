"""The faults. Each publishes records while it lasts, and leaves the system able to recover."""

import signal
import time

from confluent_kafka.admin import NewPartitions

from tests.support.processes import wait_for


def kill(h):
    h.records()
    h.take_consumer().kill()
    h.add_consumer()
    h.records()
    time.sleep(1.5)


def join_and_leave(h):
    h.add_consumer()
    h.records()
    time.sleep(1.5)
    h.records()
    h.take_consumer().stop()


def freeze(h):
    h.records()
    frozen = h.rng.choice(h.consumers)
    frozen.send(signal.SIGSTOP)
    time.sleep(3)  # The session timeout is 2 s.
    h.records()
    frozen.send(signal.SIGCONT)


def _replace_all_consumers(h):
    while h.consumers:
        h.take_consumer().kill()
    h.add_consumer()
    h.add_consumer()


def _wait(h, event):
    """A write comes only when there is something new to write."""

    def happened():
        h.feed.send(h.feed.partitions)
        return event.wait(0.5)

    wait_for(happened, 120, "a checkpoint write")


def lost_reply(h):
    trap = h.proxy.set_trap(hold=False)
    h.records()
    _wait(h, trap.landed)
    trap.released.set()
    h.records()


def kill_as_a_write_lands(h):
    h.records()
    h.catch_up()
    trap = h.proxy.set_trap(hold=False)
    h.records()
    _wait(h, trap.landed)
    _replace_all_consumers(h)
    trap.released.set()


def late_write(h):
    """A former owner's write arrives after its successor has moved on."""
    h.catch_up()
    trap = h.proxy.set_trap(hold=True)
    _wait(h, trap.sprung)
    _replace_all_consumers(h)
    h.records()
    h.records()
    h.catch_up()
    trap.released.set()
    assert trap.landed.wait(30)
    h.check_count()


def redis_down(h):
    h.records()
    h.redis.client.save()
    h.redis.kill()
    h.records()
    time.sleep(1)
    h.redis.start()


def redis_back_with_older_data(h):
    h.redis.client.save()
    h.records()
    h.records()
    h.catch_up()
    h.redis.kill()
    h.redis.start()


def redis_emptied(h):
    h.check()  # A rebuild would hide whatever went wrong before it.
    h.records()
    h.redis.client.flushall()
    h.records()


def redis_out_of_memory(h):
    h.records()
    h.redis.client.config_set("maxmemory", 1)
    h.records()
    time.sleep(1)
    h.redis.client.config_set("maxmemory", 0)


def broker_restart(h):
    h.records()
    h.broker.stop()
    h.records()
    h.broker.start()


def partition_added(h):
    h.records()
    count = h.feed.partitions + 1
    h.stack.admin.create_partitions([NewPartitions(h.stack.topic, count)])[h.stack.topic].result()
    wait_for(lambda: h.feed.knows_of(count))
    h.feed.partitions = count
    h.records()


def aborted_transaction(h):
    h.feed.transaction(h.dose, commit=True)
    h.feed.transaction(500, commit=False)
    h.records()


def model_added_or_edited(h):
    """Old and new consumers run side by side while they are replaced, one at a time."""
    h.edit_models()
    for old in list(h.consumers):
        h.add_consumer()
        h.records()
        time.sleep(1.5)
        h.consumers.remove(old)
        old.stop()


FAULTS = [
    kill,
    join_and_leave,
    freeze,
    lost_reply,
    kill_as_a_write_lands,
    late_write,
    redis_down,
    redis_back_with_older_data,
    redis_emptied,
    redis_out_of_memory,
    broker_restart,
    partition_added,
    aborted_transaction,
    model_added_or_edited,
]


def run(h, rounds, faults=FAULTS, report=lambda fault: None):
    """Each round has every fault once, in the seed's order."""
    for _ in range(rounds):
        for fault in h.rng.sample(faults, len(faults)):
            report(fault)
            fault(h)
    h.check()
