"""From publishing a record to seeing it in the API, and the API's own latency meanwhile."""

import threading
import time
from contextlib import closing

import numpy as np

from benchmarks.live import filled_topic, records, servers
from benchmarks.replicate import print_table
from benchmarks.timing import verdict
from pasa_services.producer import json_lines
from tests.support.stack import Stack

RATE, SECONDS, EARLIER = 10_000, 30, 500_000


def _publish(stack: Stack, values: list[bytes], sent: list[float]) -> None:
    producer, started = stack.producer(), time.monotonic()
    for i, value in enumerate(values):
        if i % 100 == 0:
            producer.poll(0)
            time.sleep(max(0.0, started + i / RATE - time.monotonic()))
        sent.append(time.monotonic())
        producer.produce(stack.topic, value, partition=i % 8)
    producer.flush(30)


def latency() -> None:
    values, sent = json_lines(records(RATE * SECONDS, 1)), []
    seen, answers = np.full(len(values), np.inf), []
    with (
        servers() as (folder, broker, redis),
        closing(filled_topic(folder, broker, redis, [records(EARLIER)])) as stack,
    ):
        stack.consume()
        stack.serve()
        stack.wait_for_records("m", EARLIER)
        publisher = threading.Thread(target=_publish, args=[stack, values, sent])
        publisher.start()
        deadline = time.monotonic() + SECONDS + 30
        while np.isinf(seen).any() and time.monotonic() < deadline:
            asked = time.monotonic()
            stack.model("m")
            answers.append(time.monotonic() - asked)
            for view in stack.model("m", "/partitions")["partitions"]:
                own = seen[view["partition"] :: 8][: view["n"] - EARLIER // 8]
                np.minimum(own, time.monotonic(), out=own)
            time.sleep(0.02)
        publisher.join()
    found = {
        "publish to API": seen - sent,
        "GET /v1/models/m, while combines run": np.array(answers),
    }
    rows = (
        [name, *(f"{1000 * q:,.0f}" for q in np.quantile(times, [0.5, 0.99, 1]))]
        for name, times in found.items()
    )
    print_table([f"ms, at {RATE:,} records a second", "median", "99th percentile", "worst"], rows)
    verdict(
        "Publish to API, 99th percentile, seconds", np.quantile(seen - sent, 0.99), 3, at_most=True
    )
