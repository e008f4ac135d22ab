"""Warnings about a topic last as long as the state that they concern."""

import pytest

from pasa_core import Model
from pasa_services.consumer.source import TopicInfo
from pasa_services.demo.replay import ReplaySource
from pasa_services.store.backup import drop_model, export_models, import_models
from pasa_services.store.connection import Store
from tests.support.replayed import consumer, encoded, refreshed

MODEL = Model("y ~ x", unique="id")
RECORDS = encoded({"id": i, "y": i % 5, "x": i % 3} for i in range(60))


@pytest.fixture
def start(monkeypatch):
    """Starts a new consumer, and returns the first sentences of the result's warnings."""

    def started(store, partitions, compacted=False, model=MODEL, topic_id="first"):
        topic = TopicInfo("events", topic_id, partitions, compacted)
        monkeypatch.setattr(ReplaySource, "describe", lambda _: topic)
        monkeypatch.setattr(ReplaySource, "known_end", lambda _, k: 10)
        consumer({"m": model}, store, RECORDS, partitions).step()
        warnings = refreshed({"m": model}, store)["m"].snapshot.topic_warnings
        return [warning.partition(",")[0] for warning in warnings]

    return started


def test_they_outlast_restarts_and_a_move_but_not_the_state(start, tmp_path, redis_server):
    both = ["The topic is compacted", "The topic has grown from 2 to 3 partitions"]
    store, other = Store(tmp_path), Store(redis_server.url)
    assert start(store, 2) == start(store, 2) == []
    assert start(store, 3, compacted=True) == both
    assert start(store, 3) == both
    export_models(store, [MODEL.fingerprint], tmp_path / "export")
    import_models(other, tmp_path / "export", replace=False)
    assert start(other, 3) == both
    drop_model(other, MODEL.fingerprint, None)
    assert start(other, 3) == []


def test_a_new_model_learns_of_added_partitions_from_the_others_on_its_topic(start, tmp_path):
    store = Store(tmp_path)
    start(store, 1, model=Model("y ~ 1"), topic_id="another")
    assert start(store, 2, model=Model("y ~ x")) == []
    assert start(store, 3) == ["The topic has grown from 2 to 3 partitions"]


def test_state_from_a_release_that_kept_no_notes(start, tmp_path):
    store = Store(tmp_path)
    store.announce(MODEL.fingerprint, {"topic": "events"}, [0, 1])
    assert start(store, 4) == ["The topic has grown from 2 to 4 partitions"]


def test_a_consumer_on_the_wrong_topic_leaves_no_warning_behind(start, tmp_path):
    store = Store(tmp_path)
    start(store, 2)
    start(store, 1, compacted=True, topic_id="wrong")
    assert start(store, 2) == []
