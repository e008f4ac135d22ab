"""A schema that the registry does not have: waiting for it, giving up, and asking again."""

import time
from decimal import Decimal

import pytest

from pasa_core import Model
from pasa_core.data.reasons import NAMES
from pasa_services.errors import SettingsError
from pasa_services.records import decoder as decoding
from pasa_services.records.decoder import Decoder
from pasa_services.records.missing_schemas import DEFAULT_WAIT_SECONDS as WAIT
from pasa_services.records.registry import WAIT_SETTING, Registry, SchemaAwaitedError
from pasa_services.store.connection import Store
from pasa_services.store.protocol import CheckpointReader
from tests.support.messages import Message, record
from tests.support.registry import avro_body, framed
from tests.support.replayed import consumer, refreshed


class Reading:
    """A decoder whose time passes only when it is told to, and which retries as a consumer does."""

    def __init__(self, server, seconds_for_a_request=0.0, **options):
        self._server = server
        self._seconds_for_a_request = seconds_for_a_request
        self.waited = 0.0
        self.registry = Registry({"url": server.url}, "events", self.now)
        self._decoder = Decoder(["y"], self.registry, **options)

    def now(self):
        return self.waited + self._seconds_for_a_request * len(self._server.requests)

    def once(self, messages):
        """Each record's y or fault, as far as the first that must wait."""
        found = []
        try:
            for decoded in self._decoder.decode(messages):
                values = decoded.columns.numbers("y").values.tolist()
                found += [NAMES[k] or y for k, y in zip(decoded.faults, values, strict=True)]
        except SchemaAwaitedError:
            assert len(found) < len(messages)
        return found

    def to_the_end(self, messages):
        found = self.once(messages)
        while len(found) < len(messages):
            self.waited += 1
            found += self.once(messages[len(found) :])
        return found


def message(number, y=1.0, age=None):
    timestamp = (0, -1) if age is None else (1, 1000 * (time.time() - age))
    body = avro_body({"y": y, "x": Decimal(1), "g": ""})
    return Message(framed(number, body), timestamp=timestamp)


def lagging_schema(server):
    """The id of a schema that has been registered, and that the registry has yet to learn of."""
    number = server.add(record("Later", y=["null", "double"]))
    server.lacking.add(number)
    return number


@pytest.mark.parametrize("options", [{}, {"kernels": None}])
def test_a_lagging_registry_costs_no_record(server, options):
    reading = Reading(server, **options)
    messages = [message(1, 1.0), message(lagging_schema(server), 2.0), message(1, 3.0)]
    assert reading.once(messages) == [1.0]
    reading.waited += WAIT - 1
    assert reading.once(messages[1:]) == []
    server.lacking.clear()
    reading.waited += 100  # However late the consumer comes back, it asks before it skips.
    assert reading.once(messages[1:]) == [2.0, 3.0]


def test_a_reference_that_lags_is_waited_for(server):
    server.add(inner := record("Inner", y="double"), subject="inner")
    server.lacking.add(3)
    references = [{"name": "Inner", "subject": "inner", "version": 1}]
    number = server.add('"Inner"', references=references)
    reading = Reading(server)
    messages = [Message(framed(number, avro_body({"y": 2.0}, inner)))]
    assert reading.once(messages) == []
    server.lacking.clear()
    assert reading.to_the_end(messages) == [2.0]


def test_a_schema_is_waited_for_once_and_is_taken_up_whenever_it_comes(server, caplog):
    reading = Reading(server)
    messages = [message(lagging_schema(server), 2.0), message(1)]
    for _ in range(3):
        assert reading.to_the_end(messages) == ["unknown_schema", 1.0]
    assert reading.waited == WAIT
    server.lacking.clear()
    reading.waited += 1
    assert reading.once(messages) == [2.0, 1.0]
    assert "now has the schema 3" in caplog.text


def test_a_schema_that_can_never_be_used_is_not_waited_for(server):
    assert Reading(server).once([message(server.add("{"))]) == ["unknown_schema"]


def test_the_bad_ids_of_a_batch_share_one_wait(server):
    reading = Reading(server)
    messages = [message(number) for number in range(100, 140)]
    assert reading.to_the_end(messages) == ["unknown_schema"] * 40
    assert reading.waited == WAIT


@pytest.mark.parametrize("age", [None, 3600, -3600])
def test_a_backlog_of_bad_ids_waits_twice_and_a_fresh_message_still_waits(server, age):
    reading = Reading(server)
    for number in range(100, 120):
        reading.waited += 1
        assert reading.to_the_end([message(number, age=age)]) == ["unknown_schema"]
    assert reading.waited == 20 + 2 * WAIT

    fresh = [message(lagging_schema(server), 2.0, age=1)]
    assert reading.once(fresh) == []
    reading.waited += WAIT / 2
    assert reading.once(fresh) == []
    server.lacking.clear()
    assert reading.to_the_end(fresh) == [2.0]

    reading.waited += 600
    assert reading.once([message(200, age=age)]) == []


def test_many_bad_ids_on_a_slow_registry_do_not_keep_a_consumer_from_its_group(server):
    reading = Reading(server, seconds_for_a_request=0.25)
    messages = [*(message(number) for number in range(100, 120)), message(1, 2.0)]
    assert reading.once(messages) == []
    assert reading.now() == 2
    assert reading.to_the_end(messages) == ["unknown_schema"] * 20 + [2.0]


def test_a_fit_sleeps_and_reads_each_pass_alike(server, monkeypatch):
    reading = Reading(server, blocking=True)
    slow = lagging_schema(server)
    too_slow = server.add(record("Latest", y=["null", "double"]))
    server.lacking.add(too_slow)

    def sleep(_):
        reading.waited += 1
        server.lacking.discard(slow)

    monkeypatch.setattr(decoding.time, "sleep", sleep)
    messages = [message(slow, 2.0), message(too_slow), message(1)]
    assert reading.once(messages) == [2.0, "unknown_schema", 1.0]
    server.lacking.clear()
    reading.waited += 100
    assert reading.once(messages) == [2.0, "unknown_schema", 1.0]


def test_a_consumer_waits_on_one_partition_and_ends_as_if_it_had_not(server, tmp_path):
    models = {"m": Model("y ~ 1")}
    later = lagging_schema(server)
    values = [message(later if i == 4 else 1, float(i)).value() for i in range(10)]
    reading = Reading(server)
    store = Store(tmp_path, "waiting")
    loop = consumer(models, store, values, registry=reading.registry)
    loop.step()
    snapshot = refreshed(models, store)["m"].snapshot
    assert snapshot.combined.result.n == 2 + 5
    assert any("does not have the schema 3" in warning for warning in snapshot.warnings)

    server.lacking.clear()
    reading.waited += 1
    loop.step()
    loop.step()
    undisturbed = Store(tmp_path, "undisturbed")
    consumer(models, undisturbed, values, registry=Reading(server).registry).step()
    for partition in range(2):
        found, expected = (
            CheckpointReader(each, models["m"].fingerprint, partition).read()
            for each in (store, undisturbed)
        )
        assert (found.place, found.parts) == (expected.place, expected.parts)
    assert refreshed(models, store)["m"].snapshot.combined.result.n == 10


@pytest.mark.parametrize("name", ["timeout", "max.retries", "cache.capacity", WAIT_SETTING])
def test_numbers_from_a_properties_file(server, name):
    registry = Registry({"url": server.url, name: "30"}, "events")
    (decoded,) = Decoder(["y"], registry).decode([message(1, 2.0)])
    assert decoded.columns.numbers("y").values.tolist() == [2.0]
    for wrong in ("soon", "-1", "nan"):
        with pytest.raises(SettingsError, match=f"schema.registry.{name} takes a number"):
            Registry({"url": server.url, name: wrong}, "events")
