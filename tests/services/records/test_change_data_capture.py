"""Debezium's events, and the warnings that they lead to in the API."""

import json

import pytest
from fastapi.testclient import TestClient

from pasa_core import Model
from pasa_services.aggregator.app import make_app
from pasa_services.records.findings import UPDATE_AS_NEW_ROW, warnings_about
from pasa_services.store.connection import Store
from tests.support.meanings import field
from tests.support.messages import Message
from tests.support.replayed import consumer, encoded, refreshed
from tests.support.servers import RedisServer

ROWS = [{"x": x, "y": 3 * x + x % 3} for x in range(30)]


def event(op, after):
    return {"op": op, "before": None, "after": after, "source": {}}


def typed(name, value):
    schema = {"type": "struct", "fields": [{"field": "x", "type": "int64", "name": name}]}
    return {"schema": schema, "payload": {"x": value, "y": value % 7}}


def test_updates_that_look_like_new_rows():
    insert, flat = json.dumps(event("c", {"x": 1})), '{"x": 1, "__op": "c"}'
    marks = [{"__op": "u"}, {"__op": "d"}, {"__deleted": "true"}, {"__deleted": True}]
    changes = [json.dumps({"x": 1} | mark) for mark in marks]
    changes += [Message(each, [("__debezium.oldkey", b"7")]) for each in (insert, flat)]
    rows = [insert, '{"x": 1, "__op": "c", "__deleted": "false"}', '{"x": 1, "__op": "r"}']
    assert field("x", changes + rows) == ["change_event"] * 6 + ["1"] * 3


def test_only_migrated_state_mixes_two_readings_of_them():
    assert warnings_about({UPDATE_AS_NEW_ROW}, migrated=False) == []
    assert "counted as rows" in warnings_about({UPDATE_AS_NEW_ROW}, migrated=True)[0]


def test_a_mongodb_document():
    document = {"n": {"$numberLong": "7"}, "at": {"$date": 1_700_000_000_000}, "a": {"b": "é"}}
    messages = [json.dumps(event("c", json.dumps(document)))]
    found = [field(name, messages)[0] for name in ("n", "at", "a.b")]
    assert found == ["7", ("1700000000000", 1e-3), "é"]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Gives the API's result, after a consumer and its successor have each read."""
    server = RedisServer(tmp_path_factory.mktemp("redis"))

    def serve(first, later=ROWS, formula="y ~ x"):
        server.client.flushall()
        models, store = {"m": Model(formula)}, Store(server.url)
        for records in (first, first + later):
            consumer(models, store, encoded(records)).step()
        return TestClient(make_app(refreshed(models, store), None)).get("/v1/models/m").json()

    yield serve
    server.kill()


def test_the_first_update_is_warned_of(served):
    inserts = [event("c", row) for row in ROWS]
    assert served(inserts)["warnings"] == []
    result = served([*inserts, event("u", ROWS[0])])
    assert (result["n"], result["skipped"]) == (60, {"change_event": 1})
    assert "rows as first inserted" in result["warnings"][0]


def test_a_change_of_a_times_unit_is_warned_of(served):
    micro = [typed("io.debezium.time.MicroTimestamp", (1_700_000 + i) * 10**9) for i in range(9)]
    milli = [typed("io.debezium.time.Timestamp", (1_700_000 + i) * 10**6) for i in range(9)]
    for later in (milli, [each["payload"] for each in milli]):
        assert "in milliseconds and in microseconds" in " ".join(served(micro, later)["warnings"])
    assert "since 1970" not in " ".join(served(micro, micro)["warnings"])
    assert "since 1970" not in " ".join(served(micro, milli, "y ~ hour(x)")["warnings"])


@pytest.mark.parametrize(
    ("text", "remedy"),
    [("AeJA", "decimal.handling.mode=double"), ("2026-03-01T10:00:00Z", "weekday(x)")],
)
def test_text_for_a_number_gets_its_own_remedy(text, remedy, served):
    assert any(remedy in each for each in served([{"x": text, "y": 1}])["warnings"])
