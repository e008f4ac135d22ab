"""The checkpoint protocol and `pasa state`, on a real Redis."""

import json

import pytest

from pasa_core import Model
from pasa_core.basics import framing
from pasa_services.consumer import checkpointing
from pasa_services.store.connection import Store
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


def test_an_idle_partition_writes_no_state_and_a_slow_one_little(store, redis_server):
    model = Model("y ~ x + sqrt(x) + log1p(x) + I(x**2)", "binomial", batch_size=2000)
    topic = encoded({"y": i % 2, "x": i / 7} for i in range(4000))
    loop, redis = consumer({"m": model}, store, topic, 1), redis_server.client
    key = store.partition_keys(model.fingerprint, 0).state
    loop.step()
    watcher, before = refreshed({"m": model}, store)["m"], redis.hgetall(key)
    loop.step()
    assert redis.hgetall(key) == before

    def traffic(work, direction):
        start = redis.info("stats")[f"total_net_{direction}_bytes"]
        work()
        return redis.info("stats")[f"total_net_{direction}_bytes"] - start

    topic += values(0, 3)
    assert traffic(loop.step, "input") < 2000 < sum(map(len, before.values())) / 50
    assert traffic(watcher.refresh, "output") - traffic(lambda: None, "output") < 2000
    assert watcher.snapshot.combined.result.n == 4003


def test_a_finding_outlives_its_consumer_and_reaches_only_its_own_model(store):
    both = {**MODELS, "priced": Model("y ~ price")}
    topic = encoded([{"y": 1, "x": 1, "price": "MDk="}])
    consumer(both, store, topic).step()
    topic += encoded({"y": i % 2, "x": i % 7, "price": i} for i in range(50))
    consumer(both, store, topic).step()
    said = {name: " ".join(w.snapshot.warnings) for name, w in refreshed(both, store).items()}
    assert "'price' holds base64" in said["priced"] and "base64" not in said["m"]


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
        (
            lambda redis, key: redis.hset(
                key, min(f for f in redis.hkeys(key) if b"@" in f), b"junk"
            ),
            "damaged",
        ),
        (lambda redis, key: redis.hdel(key, "place", "revision"), "damaged"),
        (lambda redis, key: redis.set(key, "text"), "damaged"),
        (
            lambda redis, key: redis.hset(
                key, "place", framing.seal(b"plac", {}, framing.FORMAT + 1)
            ),
            "newer_format",
        ),
    ],
)
def test_an_unreadable_checkpoint_is_left_alone_until_it_is_dropped(
    store, redis_server, spoil, kind, caplog
):
    topic = values(0, 200)
    consumer(MODELS, store, topic).step()
    spoil(redis_server.client, state_key(store))
    spoiled = store.backend.fields(state_key(store))
    topic += values(200, 300)
    loop = consumer(MODELS, store, topic)
    loop.step()

    found = snapshot(store)
    assert store.backend.fields(state_key(store)) == spoiled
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
    store.backend.delete(state_key(store, 1))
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
    assert redis_server.client.exists(state_key(store))
    assert "Dropped 2" in state("drop", "m", input="y\n").stdout
    assert redis_server.client.keys() == []

    (tmp_path / "cut").write_bytes(file.read_bytes()[:-9])
    assert "Nothing was imported" in state("import", tmp_path / "cut").stderr
    assert "Imported 2" in state("import", file).stdout
    assert snapshot(store).combined.result.to_dict() == before
    assert "--replace" in state("import", file).stderr
