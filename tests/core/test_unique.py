"""`unique`: copies are skipped, in Blocks, files and streams alike."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from fastapi.testclient import TestClient
from numpy.testing import assert_allclose

from pasa_core import Block, Model, combine, fit, select
from pasa_core.basics import framing
from pasa_core.errors import DataError, ModelError, StateError, TooManyColumnsError
from pasa_services.aggregator.app import make_app
from pasa_services.store.connection import Store
from tests.support.replayed import consumer, encoded, refreshed


def sent(count, spread, seed=0):
    rng = np.random.default_rng(seed)
    ids = rng.integers(spread, size=count) + 2**60
    return pd.DataFrame({"id": ids, "x": rng.normal(size=count), "y": rng.normal(size=count)})


def kept(data, within):
    last, rows = {}, []
    for i, each in enumerate(data.id.tolist()):
        rows.append(i - last.get(each, -np.inf) > within)
        last[each] = i
    return data[rows]


def expect(result, data, within):
    rows = kept(data, within)
    assert (result.n, result.skipped) == (len(rows), {"duplicate": len(data) - len(rows)})
    assert_allclose([c.estimate for c in result.coefficients], smf.ols("y ~ x", rows).fit().params)


@pytest.mark.parametrize("within", [1, 7, 700, 100_000])
def test_polls_and_restarts_cannot_change_the_state(within):
    data, model = (
        sent(3000, min(3 * within, 2000)),
        Model("y ~ x", unique="id", unique_within=within),
    )
    records, rng = data.to_dict("records"), np.random.default_rng(within)
    whole, block = Block(model).update(data), Block(model)
    while records:
        size = rng.choice([1, 5, 40, 300])
        block, records = block.update(records[:size]), records[size:]
        if rng.random() < 0.2:
            block = Block.from_bytes(block.to_bytes(), model)
    assert block.to_bytes() == whole.to_bytes()
    expect(combine([block]), data, within)


def test_files_are_checked_as_one_before_they_are_dealt(tmp_path):
    data = sent(150_000, 200_000)
    data[:90_000].to_csv(tmp_path / "a.csv", index=False)
    data[90_000:].to_csv(tmp_path / "b.csv", index=False)
    result = fit("y ~ x", tmp_path / "*.csv", unique="id")
    assert len(kept(data, 100_000)) > result.n == data.id.nunique()
    expect(result, data, len(data))
    assert result.warnings == []


def test_a_table_longer_than_the_search_for_copies_says_so(monkeypatch):
    data = pd.concat([sent(300, 2**50)] * 2)
    chosen = fit("y ~ x", data, unique="id", unique_within=299)
    assert chosen.n == 600
    assert "unique looked 299 rows back, and there are 600" in chosen.warnings[0]
    assert fit("y ~ x", data, unique="id", unique_within=599).warnings == []
    assert (
        fit("y ~ x", data, unique="id").model.fingerprint == Model("y ~ x", unique="id").fingerprint
    )

    monkeypatch.setattr("pasa_core.fitting.fit.MAX_ROWS_HELD", 200)
    assert "Sort the rows by id" in fit("y ~ x", data, unique="id").warnings[0]


def with_too_many_levels(rows):
    """Sound rows, and then more levels than a design can hold."""
    flood = sent(1100, 2**50, seed=2).assign(
        g=lambda table: table.index.astype(str), t=rows.t.max()
    )
    return pd.concat([rows, flood])


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"sample_size": 0, "batch_size": 64},
        {"cluster": "id", "max_clusters": 16, "sample_size": 32, "batch_size": 64},
        {"time": "t", "window": "4h", "step": "1h"},
    ],
    ids=["plain", "no sample", "clusters", "window"],
)
def test_a_refused_update_leaves_the_block_as_it_was(settings, paths):
    model = Model("y ~ x + C(g)", unique="id", unique_within=2000, **settings)
    data = sent(3000, 2**50).assign(g="a", t=1.7e9 + 10 * np.arange(3000))
    block, undisturbed = Block(model), Block(model)
    for start in range(0, 3000, 500):
        rows = data[start : start + 500]
        refused = with_too_many_levels(rows)
        with pytest.raises(TooManyColumnsError):
            block.update(refused if start % 1000 else refused.to_dict("records"))
        assert block.to_bytes() == undisturbed.to_bytes()
        for each in (block, undisturbed):
            each.update(rows[:250]).update(rows[250:])
    assert block.to_bytes() == undisturbed.to_bytes()
    assert block.skipped == {}
    if "cluster" in settings:
        assert combine([block]).clusters.merged
        assert "folded" in paths


def test_a_table_that_is_refused_in_its_last_file_leaves_nothing(tmp_path):
    data = sent(140_000, 2**50)
    data.to_csv(tmp_path / "a.csv", index=False)
    data[:99].astype({"x": str}).replace(str(data.x[50]), "junk").to_csv(
        tmp_path / "b.csv", index=False
    )
    block = Block(Model("y ~ x", unique="id")).update(data[:10])
    before = block.to_bytes()
    with pytest.raises(DataError, match="junk"):
        block.update(tmp_path / "*.csv")
    assert block.to_bytes() == before
    assert block.update(tmp_path / "a.csv").n == len(data)


def test_selection_holds_out_no_copy():
    data = sent(400, 2**50)
    found = select("y ~ x", pd.concat([data, data]), unique="id")
    assert found.result.n + found.result.skipped["held_out"] == 400


def test_only_usable_records_are_remembered_and_before_their_panes():
    model = Model("y ~ 1", unique="shop:id", time="t", window="2d", step="1d", where="ok")
    first = {"shop": "a", "id": 1, "y": 1, "t": "2026-03-01", "ok": True}
    changes = [{"y": None}, {"ok": False}, {}, {"t": "2026-03-02"}, {"shop": "b"}, {"id": None}]
    block = Block(model).update([first | change for change in changes])
    assert (block.n, block.skipped) == (2, {"missing": 2, "filtered": 1, "duplicate": 1})


def test_stored_ids_only_grow_at_their_end_and_stay_bounded():
    model, data = Model("y ~ x", unique="id", unique_within=4000), sent(20_000, 2**50)
    block, before = Block(model), {}
    for start in range(0, len(data), 900):
        stored = block.update(data[start : start + 900]).to_bytes()
        parts = framing.unseal(b"blck", stored, dict[str, bytes])
        ids = {name: part for name, part in parts.items() if name.startswith("ids.")}
        assert all(ids[name].startswith(before[name]) for name in ids.keys() & before.keys())
        assert sum(map(len, (before := ids).values())) <= 9 * 4000
    del parts[max(ids)]
    with pytest.raises(StateError, match="remembered ids"):
        Block.from_bytes(framing.seal(b"blck", parts), model)


def test_a_new_consumer_knows_the_ids_of_the_last(redis_server):
    models, store = {"m": Model("y ~ x", unique="id")}, Store(redis_server.url)
    values = encoded(sent(50, 2**50).to_dict("records"))
    for topic in (values, values + values[40:]):
        consumer(models, store, topic).step()
    api = TestClient(make_app(refreshed(models, store), None))
    served, latest = (
        api.get("/v1/models/m").json(),
        api.get("/v1/models/m/skipped").json()["latest"],
    )
    assert (served["n"], served["skipped"], served["warnings"]) == (50, {"duplicate": 10}, [])
    assert {each["offset"] for each in latest} == set(range(25, 30))


def test_the_settings():
    plain, other = Model("y ~ x").fingerprint, {"unique_within": 5}
    assert Model("y ~ x", **other).fingerprint == plain
    prints = {Model("y ~ x", unique="id", **more).fingerprint for more in ({}, other)}
    assert len(prints - {plain}) == 2
    for wrong in (
        *({"unique": text} for text in ("a + b", "a*b", "a^b", "a/b", 3, "")),
        {"unique_within": 0},
    ):
        with pytest.raises(ModelError, match="unique"):
            Model("y ~ x", **wrong)
    with pytest.raises(ModelError, match="Only a Kafka message"):
        fit("y ~ x", sent(9, 9), unique="key()")
