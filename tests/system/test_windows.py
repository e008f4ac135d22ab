"""Windows on real Kafka: late records, silence, wrong dates, an outage and a backlog."""

import json
import time

import numpy as np
import polars as pl
import statsmodels.api as sm
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from tests.support.reference import clustered, distance, error_ratio, glm

MODELS = """
[models.stated]
formula = "y ~ x"
time = "ts"
window = "10m"
step = "1m"

[models.stamped]
formula = "y ~ x"
window = "10m"
step = "1m"
cluster = "key()"
"""
START = 1_700_000_040


class Topic:
    """A message's timestamp is its record's time, unless it is given."""

    def __init__(self, stack):
        self.stack, self.rng, self.sent = stack, np.random.default_rng(0), []

    def send(self, seconds, partition=0, stamp=None):
        producer = self.stack.producer()
        for second in seconds:
            x, noise = self.rng.normal(size=2)
            record = {"ts": START + int(second), "x": x, "y": 0.5 * x + noise}
            key, at = f"user {self.rng.integers(40)}", stamp or record["ts"]
            value = json.dumps(record)
            producer.produce(self.stack.topic, value, key, partition, timestamp=1000 * int(at))
            self.sent.append({**record, "key": key, "stamp": at})
        assert producer.flush(30) == 0

    def check(self, end, name="stated", **counts):
        def read(result):
            outside = sum((result["window"] or {}).get(key, 0) for key in ("expired", "waiting"))
            return result["n"] + sum(result["skipped"].values()) + outside == len(self.sent)

        result = self.stack.wait_until(name, read)
        window, times = result["window"], pl.col("ts" if name == "stated" else "stamp")
        assert (window["start"], window["end"]) == (START + end - 600, START + end)
        assert {key: (window | result["skipped"]).get(key) for key in counts} == counts
        inside = pl.DataFrame(self.sent).filter(
            times.is_between(window["start"], window["end"], "left")
        )
        assert result["n"] == len(inside)
        assert distance(result, glm("y ~ x", inside, sm.families.Gaussian())) < 1e-6
        return result, inside


def test_a_window_follows_its_records_and_nothing_else(stack):
    stack.models.write_text(MODELS)
    stack.create_topic(2)
    for_ever = [ConfigEntry("retention.ms", "-1", incremental_operation=AlterConfigOpType.SET)]
    resource = ConfigResource("topic", stack.topic, incremental_configs=for_ever)
    stack.admin.incremental_alter_configs([resource])[resource].result()
    topic, year = Topic(stack), 365 * 86400
    # A year's backlog, before anything reads it. Partition 1 falls silent inside the window.
    topic.send(np.arange(-year, 0, 3600))
    topic.send(range(1800))
    topic.send(range(1000, 1500), partition=1)
    stack.consume()
    stack.serve()
    topic.check(1800, expired=8760 + 1200 + 200, late=0, waiting=0)

    topic.send([1300, 30])  # late, but within the window; and too late
    topic.check(1800, late=1)

    topic.send([75 * year], stamp=START + 1799)
    topic.send([1800 + 3600], stamp=START + 1799)
    topic.send(range(1800, 1860))
    before, _ = topic.check(1860, waiting=1, from_the_future=1)
    stamped, inside = topic.check(1860, "stamped", waiting=0)
    reference = clustered("y ~ x", inside, inside["key"], sm.families.Gaussian())
    assert error_ratio(stamped, reference) < 1e-6

    time.sleep(1)  # The whole topic is silent.
    after, _ = topic.check(1860)
    assert after["window_age"] > before["window_age"] > time.time() - START - 1860 - 60

    topic.send(np.linspace(9000, 9059, 100))  # after an outage
    topic.check(9060, waiting=0)
