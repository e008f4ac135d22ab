"""models.toml is edited while the services run, and a new model catches up beside the others."""

import threading

import pytest
from fastapi.testclient import TestClient

from pasa_core import Model
from pasa_services import reloading
from pasa_services.aggregator.app import make_app
from pasa_services.aggregator.watchers import Watchers
from pasa_services.consumer import loop as loop_module
from pasa_services.reloading import ModelsFile
from pasa_services.store.connection import Store
from pasa_services.store.protocol import CheckpointReader
from tests.support.processes import wait_for
from tests.support.replayed import consumer, encoded, refreshed

OLD, NEW = Model("y ~ x"), Model("y ~ x + C(g)", "binomial", batch_size=3000, sample_size=500)
ONE = '[models.a]\nformula = "y ~ x"\n'
TWO = ONE + '[models.b]\nformula = "x ~ y"\n'


def values(start, end):
    return encoded({"y": int(i % 3 == 0), "x": i**0.5, "g": i % 5} for i in range(start, end))


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(reloading, "LOOK_SECONDS", 0)
    monkeypatch.setattr(loop_module, "CATCH_UP_SECONDS", 0)


def test_a_new_model_holds_no_other_up_and_ends_as_if_alone(tmp_path):
    store, topic, both = Store(tmp_path), values(0, 60_000), {"old": OLD, "new": NEW}
    loop = consumer({"old": OLD}, store, topic)
    for _ in range(8):
        loop.step()
    loop.use(both)
    loop.step()
    shares = []
    for _ in range(12):
        topic += values(len(topic), len(topic) + 1000)
        loop.step()
        old, new = (watcher.snapshot for watcher in refreshed(both, store).values())
        # As the reads join, the last few thousand offsets come again, which takes a step or two.
        assert len(topic) - old.combined.result.n <= (0 if new.progress else 2000)
        if new.progress:
            assert new.progress["read"] == new.combined.result.n
            assert new.progress["total"] == len(topic)
            shares.append(new.overview()["catching_up"]["share"])
    assert len(shares) >= 4 and shares == sorted(set(shares))
    assert (new.combined.result.n, new.progress, loop._catch_up_fetcher.busy) == (
        len(topic),
        None,
        False,
    )

    alone = Store(tmp_path, "alone")
    loop = consumer({"new": NEW}, alone, topic)
    for _ in range(10):
        loop.step()
    for k in (0, 1):
        one, other = (CheckpointReader(each, NEW.fingerprint, k).read() for each in (store, alone))
        assert (one.place, one.parts) == (other.place, other.parts)


def test_a_model_that_is_taken_out_is_saved_and_let_go(tmp_path):
    store, topic = Store(tmp_path), values(0, 100)
    loop = consumer({"old": OLD, "new": NEW}, store, topic)
    loop.step()
    loop.use({"renamed": NEW})
    topic += values(100, 200)
    loop.step()
    old, new = (w.snapshot for w in refreshed({"old": OLD, "new": NEW}, store).values())
    assert (old.combined.result.n, new.combined.result.n) == (100, 200)
    assert "No live consumer" in old.warnings[0]
    assert store.index(NEW.fingerprint)[0]["name"] == "renamed"


def test_a_swap_of_links_counts_once_and_a_passing_state_never(tmp_path):
    """The files are laid out as the kubelet lays out a ConfigMap."""
    for version, text in (("v1", ONE), ("v2", TWO)):
        (tmp_path / version).mkdir()
        (tmp_path / version / "models.toml").write_text(text)
    (tmp_path / "..data").symlink_to("v1")
    (tmp_path / "models.toml").symlink_to("..data/models.toml")
    file = ModelsFile(tmp_path / "models.toml", "It")
    (tmp_path / "..next").symlink_to("v2")
    (tmp_path / "..next").replace(tmp_path / "..data")
    assert [list(file.edited() or ()) for _ in range(3)] == [[], ["a", "b"], []]
    for text in (ONE, TWO, TWO):
        (tmp_path / "models.toml").write_text(text)
        assert file.edited() is None


def test_the_aggregator_follows_edits_and_outlasts_a_broken_one(tmp_path, caplog):
    path, store, stop = tmp_path / "models.toml", Store(tmp_path), threading.Event()
    path.write_text(ONE)
    file, watchers = ModelsFile(path, "The aggregator"), Watchers(store, map)
    consumer(file.models, store, values(0, 100)).step()
    watchers.use(file.models)
    api, first = TestClient(make_app(watchers)), watchers["a"]
    following = threading.Thread(target=watchers.follow, args=[file, stop])
    following.start()
    try:
        path.write_text(TWO + "famly = 1")
        found = wait_for(lambda: (r := api.get("/v1/models/a").json())["problems"] and r)
        assert found["n"] == 100 and "goes on with its old models" in found["warnings"][0]
        assert "famly" in found["warnings"][0] and "famly" in caplog.text
        assert 'pasa_model_problem{kind="models_file",model="a"} 1' in api.get("/metrics").text

        path.write_text(TWO)
        wait_for(lambda: not api.get("/v1/models/a").json()["problems"])
        assert api.get("/v1/models/b").status_code == 200 and watchers["a"] is first

        path.write_text(ONE + "level = 0.5")
        wait_for(lambda: api.get("/v1/models/b").status_code == 404)
        wait_for(lambda: (r := api.get("/v1/models/a").json())["n"] == 100 and r["level"] == 0.5)
    finally:
        stop.set()
        following.join()
        watchers.close()
