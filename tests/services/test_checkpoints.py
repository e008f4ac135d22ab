"""The checkpoint protocol and `pasa state`, on a real Redis."""

import json

import pytest

from pasa_core import Model, framing
from pasa_services.consumer import checkpointing
from pasa_services.errors import UnavailableError
from pasa_services.store.checkpoint import Heartbeat, read_fields
from pasa_services.store.connection import Store
from pasa_services.store.ownership import Claim, FencedError
from tests.support.processes import run_pasa
from tests.support.replayed import consumer, encoded, refreshed

MODEL = Model("y ~ x", "binomial", batch_size=50)
MODELS = {"m": MODEL}


def values(start, stop):
    return encoded({"y": i % 3 == 0, "x": i % 7} for i in range(start, stop))


@pytest.fixture
def store(redis_server, monkeypatch):
    monkeypatch.setattr(checkpointing, "_FENCED_PAUSE", 0)
    return Store(redis_server.url)


def snapshot(store):
    return refreshed(MODELS, store)["m"].snapshot


def state_key(store, partition=0):
    return store.partition_keys(MODEL.fingerprint, partition).state


def test_a_former_owner_can_neither_write_nor_beat(store):
    old, new = Claim(store, "f", 0), Claim(store, "f", 0)
    old.acquire()
    old.write({b"head": b"1"})
    assert new.acquire()[b"head"] == b"1"
    with pytest.raises(FencedError):
        old.beat(Heartbeat("old", 0))
    with pytest.raises(FencedError):
        old.write({b"head": b"2"})
    assert store.redis.hget(store.partition_keys("f", 0).state, "head") == b"1"


def test_a_write_whose_reply_was_lost_recognises_itself(store, monkeypatch):
    claim, send = Claim(store, "f", 0), store.redis.eval
    claim.acquire()

    def lose_reply(*args):
        send(*args)
        raise OSError("connection reset")

    with monkeypatch.context() as patch, pytest.raises(UnavailableError):
        patch.setattr(store.redis, "eval", lose_reply)
        claim.write({b"head": b"1", b"body": b"sample"})
    claim.write({b"head": b"2", b"body": b"sample"})
    assert store.redis.hmget(store.partition_keys("f", 0).state, "head", "body") == [
        b"2",
        b"sample",
    ]


def test_an_idle_partition_writes_no_state_and_a_slow_one_no_sample(store):
    model, topic = Model("y ~ x", "binomial", batch_size=2000), values(0, 4000)
    loop, key = (
        consumer({"m": model}, store, topic, 1),
        store.partition_keys(model.fingerprint, 0).state,
    )
    loop.step()
    before = store.redis.hgetall(key)
    loop.step()
    assert store.redis.hgetall(key) == before

    topic += values(0, 3)
    received = store.redis.info("stats")["total_net_input_bytes"]
    loop.step()
    assert store.redis.hget(key, "head") != before[b"head"]
    assert (
        store.redis.info("stats")["total_net_input_bytes"] - received
        < 2000
        < len(before[b"body"]) / 50
    )


def test_a_new_model_starts_over_while_the_other_keeps_its_place(store):
    topic, both = values(0, 300), {**MODELS, "new": Model("x ~ y"), "twin": Model("x~y", level=0.5)}
    consumer(MODELS, store, topic).step()
    topic += values(300, 400)
    consumer(both, store, topic).step()
    assert [w.snapshot.combined.result.n for w in refreshed(both, store).values()] == [400] * 3


def test_a_model_with_too_many_levels_stops_alone(store):
    both = {**MODELS, "wide": Model("y ~ C(user)")}
    consumer(both, store, encoded({"y": i % 2, "x": i, "user": i} for i in range(3000))).step()
    watchers = refreshed(both, store)
    assert watchers["m"].snapshot.combined.result.n == 3000
    assert any(
        "C(user) alone has 1,500" in warning for warning in watchers["wide"].snapshot.warnings
    )


@pytest.mark.parametrize(
    ("spoil", "kind"),
    [
        (lambda redis, key: redis.hset(key, "body", b"junk"), "damaged"),
        (lambda redis, key: redis.hdel(key, "place", "revision"), "damaged"),
        (lambda redis, key: redis.set(key, "text"), "damaged"),
        (lambda redis, key: redis.hset(key, "place", framing.seal(b"plac", {}, 2)), "newer_format"),
    ],
)
def test_an_unreadable_checkpoint_is_left_alone_until_it_is_dropped(
    store, redis_server, spoil, kind, caplog
):
    topic = values(0, 200)
    consumer(MODELS, store, topic).step()
    spoil(store.redis, state_key(store))
    spoiled = store.redis.type(state_key(store)), read_fields(store, state_key(store))
    topic += values(200, 300)
    loop = consumer(MODELS, store, topic)
    loop.step()

    found = snapshot(store)
    assert (store.redis.type(state_key(store)), read_fields(store, state_key(store))) == spoiled
    assert [[p.kind for p in view.problems] for view in found.partitions] == [[kind], []]
    assert found.combined.result.n == 150
    assert found.partitions[0].problems[0].message in caplog.text

    run_pasa(
        "state", "drop", "m", "--partition", 0, "--yes", "--redis", redis_server.url, check=True
    )
    for _ in range(3):
        loop.step()
    assert (snapshot(store).combined.result.n, snapshot(store).warnings) == (300, [])


def test_missing_checkpoints_and_consumers_are_said_aloud(store):
    loop = consumer(MODELS, store, values(0, 200))
    loop.step()
    loop.revoked([0, 1], lost=False)
    store.redis.delete(state_key(store, 1))
    first, second = snapshot(store).warnings
    assert first.startswith("Partition 0: No live consumer")
    assert second.startswith("Partition 1: There is no checkpoint")


def test_export_drop_and_import(store, redis_server, tmp_path):
    def state(*args, **options):
        return run_pasa("state", *args, "--redis", redis_server.url, **options)

    consumer(MODELS, store, values(0, 230)).step()
    before, file = snapshot(store).combined.result.to_dict(), tmp_path / "backup"
    (listed,) = json.loads(state("list", "--json").stdout)
    assert (listed["fingerprint"], listed["name"], listed["checkpoints"]) == (
        MODEL.fingerprint,
        "m",
        2,
    )
    assert "Exported 2" in state("export", file).stdout

    assert state("drop", "m", input="n\n").returncode == 1
    assert store.redis.exists(state_key(store))
    assert "Dropped 2" in state("drop", "m", input="y\n").stdout
    assert store.redis.keys() == []

    (tmp_path / "cut").write_bytes(file.read_bytes()[:-9])
    assert "Nothing was imported" in state("import", tmp_path / "cut").stderr
    assert "Imported 2" in state("import", file).stdout
    assert snapshot(store).combined.result.to_dict() == before
    assert "--replace" in state("import", file).stderr
