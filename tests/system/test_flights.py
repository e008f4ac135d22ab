"""The main job: flights through real Kafka, two consumers, real Redis and the aggregator."""

import pytest
import statsmodels.api as sm
from confluent_kafka import Consumer, TopicPartition
from numpy.testing import assert_allclose

from tests.support.processes import run_pasa, wait_for
from tests.support.reference import column, distance, error_ratio, glm

LATE = "late ~ C(carrier) + C(origin) + hour + distance + C(month)"
DELAY = "arr_delay ~ C(carrier) + dep_delay + hour:distance"
MODELS = f"""
[models.late]
formula = "{LATE}"
family = "binomial"

[models.delay]
formula = "{DELAY}"
"""


@pytest.fixture(scope="module")
def references(flights):
    return glm(LATE, flights), glm(DELAY, flights, sm.families.Gaussian())


@pytest.mark.parametrize(
    ("key", "allowed"), [([], 0.15), (["--key", "carrier"], 0.5), (["--key", "origin"], 0.5)]
)
def test_the_live_estimate_is_statsmodels(stack, flights, references, key, allowed):
    file = stack.folder / "flights.csv"
    flights.write_csv(file)
    stack.models.write_text(MODELS)
    consumers = [stack.consume(), stack.consume()]
    stack.serve()
    produced = run_pasa(
        "produce", file, "--kafka", stack.kafka, "--topic", stack.topic, "--partitions", 8, *key
    )
    assert "Published 336,776 records" in produced.stdout, produced.stderr

    late, delay = (stack.wait_for_records(name, 336_776) for name in ("late", "delay"))
    assert (late["n"], late["skipped"]) == (327_346, {"missing": 9430})
    assert distance(late, references[0]) < allowed
    assert error_ratio(late, references[0]) < 0.03
    terms = references[1].params.index
    assert_allclose(column(delay, "estimate", terms), references[1].params, rtol=1e-8)
    assert_allclose(column(delay, "std_error", terms), references[1].bse, rtol=1e-8)

    def shared_evenly():
        partitions = stack.model("late", "/partitions")["partitions"]
        owners = [p["owner"] for p in partitions if p["owner"] and p["lag"] == 0]
        return sorted(map(owners.count, set(owners))) == [4, 4]

    wait_for(shared_evenly)
    assert [consumer.stop() for consumer in consumers] == [0, 0]
    monitor = Consumer({"bootstrap.servers": stack.kafka, "group.id": f"pasa-{stack.topic}"})
    committed = monitor.committed([TopicPartition(stack.topic, k) for k in range(8)], 20)
    monitor.close()
    assert sum(place.offset for place in committed) == 336_776
