"""One consumer on real Kafka, against loops that do less. Time runs from the assignment."""

import gc
import json
import statistics
import time
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import polars as pl
from confluent_kafka import Consumer, Message

from benchmarks.live import FORMULA, filled_topic, records, servers
from benchmarks.replicate import print_table
from benchmarks.timing import verdict
from pasa_core import Model
from pasa_core.fitting.workers import one_blas_thread
from pasa_services.consumer.fetcher import POLL_RECORDS, POLL_SECONDS
from pasa_services.consumer.job import make_job
from pasa_services.consumer.kafka import TUNING, KafkaSource
from pasa_services.consumer.loop import ConsumerLoop, quieten_collector
from pasa_services.consumer.metrics import Metrics
from pasa_services.kafka_settings import KafkaSettings
from pasa_services.producer import json_lines
from pasa_services.records.registry import Registry
from pasa_services.store.backup import drop_model
from pasa_services.store.connection import Store
from tests.support.stack import Stack

COUNT = 2_000_000
ONE = {"m": Model(FORMULA, "binomial")}
FIVE = ONE | {
    "small": Model("y ~ hour + load", "binomial"),
    "crossed": Model("y ~ C(origin) * hour + log(distance)", "binomial"),
    "linear": Model("load ~ C(carrier) + distance"),
    "counts": Model("hour ~ C(origin) + load + y", "poisson"),
}
_NUMBERS = ("hour", "distance", "load")
_SCHEMA = dict.fromkeys(("y", *_NUMBERS), pl.Float64) | dict.fromkeys(
    ("carrier", "origin"), pl.String
)


class Rate(NamedTuple):
    """Messages in a second, by the clock and by this process's processor time."""

    wall: float
    processor: float


def _stopwatch() -> Callable[[float], Rate]:
    wall, processor = time.perf_counter(), time.process_time()
    return lambda n: Rate(n / (time.perf_counter() - wall), n / (time.process_time() - processor))


def ours(
    stack: Stack, models: dict[str, Model], count: int = COUNT, registry: Registry | None = None
) -> Rate:
    name, metrics = uuid.uuid4().hex, Metrics()
    source = KafkaSource(KafkaSettings(stack.kafka, stack.topic), name)
    store = Store(stack.redis_url, name)
    loop = ConsumerLoop(make_job(models, source, store, registry), metrics)
    source.subscribe(loop)
    read = partial(metrics.registry.get_sample_value, "pasa_consumer_messages_total")
    with one_blas_thread:
        while not metrics.registry.get_sample_value("pasa_consumer_partitions"):
            loop.step()
        rate_of, before = _stopwatch(), read()
        while read() < count:
            loop.step()
        loop.revoked(list(range(8)), lost=False)  # The last checkpoints count too.
    rate = rate_of(count - before)
    source.close()
    for fingerprint in store.stored_partitions():
        drop_model(store, fingerprint, None)
    return rate


def plain(stack: Stack, work: Callable[[list[bytes]], Any], count: int = COUNT) -> Rate:
    own = {"bootstrap.servers": stack.kafka, "group.id": uuid.uuid4().hex}
    consumer = Consumer({**TUNING, **own, "auto.offset.reset": "earliest"})
    consumer.subscribe([stack.topic])
    read = 0
    while not consumer.assignment():
        read += len(consumer.consume(POLL_RECORDS, POLL_SECONDS))
    rate_of, before = _stopwatch(), read
    while read < count:
        if messages := consumer.consume(POLL_RECORDS, POLL_SECONDS):
            work(list(map(Message.value, messages)))
            read += len(messages)
    rate = rate_of(read - before)
    consumer.close()
    return rate


def river(stack: Stack) -> Rate:
    from river.linear_model import LogisticRegression

    model = LogisticRegression()

    def learn(values: list[bytes]) -> None:
        for value in values:
            r = json.loads(value)
            x = {"hour": r["hour"] / 24, "distance": r["distance"] / 3000, "load": r["load"]}
            model.learn_one({**x, r["carrier"]: 1, r["origin"]: 1}, r["y"])

    return plain(stack, learn, COUNT // 8)


def _spoiled(stack: Stack, clean: pl.DataFrame) -> None:
    """Every hundredth record is bad, in one of four ways."""
    values = json_lines(clean)
    for i in range(0, COUNT, 100):
        wrong = [values[i].replace(name, name + b'"?","_":') for name in (b'"hour":', b'"load":')]
        values[i] = [values[i][:40], None, *wrong][i // 100 % 4]
    for k in range(8):
        stack.publish(
            values[k * COUNT // 8 : (k + 1) * COUNT // 8], k, **{"compression.type": "lz4"}
        )


def stream() -> None:
    with servers() as (folder, broker, redis):
        data = records(COUNT)
        clean, dirty = (filled_topic(folder, broker, redis, frames) for frames in ([data], []))
        _spoiled(dirty, data)
        tools = {
            "PASA, one model": partial(ours, clean, ONE),
            "consume only": partial(plain, clean, len),
            "consume and decode with polars": partial(
                plain, clean, lambda v: pl.read_ndjson(b"\n".join(v), schema=_SCHEMA)
            ),
            "River learn_one": partial(river, clean),
            "PASA, five models": partial(ours, clean, FIVE),
            "PASA, 1% bad records": partial(ours, dirty, ONE),
        }
        threshold = gc.get_threshold()
        quieten_collector()  # for every loop alike
        runs = [[work().wall for work in tools.values()] for _ in range(3)]
        gc.set_threshold(*threshold)
    rates = [statistics.median(each) for each in zip(*runs, strict=True)]
    size = len(data[:1000].write_ndjson()) / 1000 - 1
    print_table(
        [f"{COUNT:,} records of {size:.0f} bytes", "records a second"],
        ([name, f"{rate:,.0f}"] for name, rate in zip(tools, rates, strict=True)),
    )
    one, _, decoding, learning, five, bad = rates
    verdict("PASA ÷ consume and decode", one / decoding, 0.7)
    verdict("PASA ÷ River", one / learning, 4)
    verdict("Time for five models ÷ one", one / five, 2, at_most=True)
    verdict("With 1% bad records ÷ clean", bad / one, 0.5)
