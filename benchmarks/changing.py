"""What a running system pays for change: for a new model, and for a few new records."""

import threading
import time
from contextlib import closing

import numpy as np
import polars as pl

from benchmarks.live import FORMULA, MODELS, filled_topic, records, servers
from benchmarks.replicate import print_table
from benchmarks.timing import verdict
from pasa_services.producer import json_lines
from tests.support.processes import PASA, wait_for
from tests.support.released import released_pasa
from tests.support.stack import Stack

REPLAYED, RATE = 5_000_000, 1000
ADDED = f'[models.new]\nformula = "{FORMULA} + hour:load"\nfamily = "binomial"\n'


def _publish(stack: Stack, values: list[bytes], sent: list[float], stop: threading.Event) -> None:
    producer, started = stack.producer(), time.monotonic()
    for i, value in enumerate(values):
        if i % 10 == 0 and stop.wait(max(0.0, started + i / RATE - time.monotonic())):
            break
        sent.append(time.monotonic())
        producer.produce(stack.topic, value, partition=i % 8)
        producer.poll(0)
    producer.flush(30)


def catch_up() -> None:
    """A model is added to the file, and replays the topic while new records reach the other."""
    values, sent, stop = json_lines(records(RATE * 600, 9)), [], threading.Event()
    seen, frames = np.full(len(values), np.inf), [records(REPLAYED // 5, i) for i in range(5)]
    with (
        servers() as (folder, broker, redis),
        closing(filled_topic(folder, broker, redis, frames)) as stack,
    ):
        stack.consume()
        stack.serve()
        stack.wait_for_records("m", REPLAYED, 600)
        publisher = threading.Thread(target=_publish, args=[stack, values, sent, stop])
        publisher.start()
        started, took = time.monotonic(), None
        stack.models.write_text(MODELS + ADDED)
        wait_for(lambda: stack.model("new", "?brief=true"))
        while publisher.is_alive() or np.isinf(seen[: len(sent)]).any():
            for view in stack.model("m", "/partitions")["partitions"]:
                own = seen[view["partition"] :: 8][: view["n"] - REPLAYED // 8]
                np.minimum(own, time.monotonic(), out=own)
            new = stack.model("new", "?brief=true")
            if not took and new["n"] >= REPLAYED and not new["catching_up"]:
                took = time.monotonic() - started
                threading.Timer(3, stop.set).start()  # The reads have yet to join.
            time.sleep(0.05)
        assert stack.wait_for_records("new", REPLAYED + len(sent))["n"] == REPLAYED + len(sent)
    median, worst = np.quantile(seen[: len(sent)] - sent, [0.5, 1])
    print(f"{REPLAYED:,} records were replayed in {took:.0f} s, beside {RATE:,} new ones a second.")
    print(f"Those reached the other model's result in {median:.1f} s at the median.")
    verdict("Publish to API during a replay, worst, seconds", worst, 3, at_most=True)


def _traffic(name: str, earlier: pl.DataFrame, later: pl.DataFrame) -> list[float]:
    """Bytes a second to and from Redis. A whole batch arrives in each partition, and is folded."""
    with (
        servers() as (folder, broker, redis),
        closing(filled_topic(folder, broker, redis, [earlier])) as stack,
    ):
        program = released_pasa(folder / "release") if name == "release" else PASA
        stack.consume(program=program)
        stack.serve(program=program)
        stack.wait_for_records("m", len(earlier), 300)
        before, started = redis.client.info("stats"), time.monotonic()
        _publish(stack, json_lines(later), [], threading.Event())
        stack.wait_for_records("m", len(earlier) + len(later))
        after, seconds = redis.client.info("stats"), time.monotonic() - started
    keys = (f"total_net_{way}_bytes" for way in ("input", "output"))
    return [(after[key] - before[key]) / seconds for key in keys]


def traffic() -> None:
    """One consumer and one aggregator on 8 partitions, now and in the last release."""
    earlier, later = records(400_000), records(8 * 8192, 1)
    found = {name: _traffic(name, earlier, later) for name in ("release", "now")}
    rows = ([name, *(f"{each / 1000:,.0f}" for each in rates)] for name, rates in found.items())
    print_table([f"kB a second, at {RATE:,} records a second", "to Redis", "from Redis"], rows)
    share = sum(found["now"]) / sum(found["release"])
    verdict("Redis traffic, as a share of the release's", share, 0.1, at_most=True)
