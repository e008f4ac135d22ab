"""A rolling upgrade from the last release, and the way back, with both in one group."""

import json

import numpy as np
import polars as pl

from pasa_services.models_file import load_models
from pasa_services.producer import json_lines
from pasa_services.store.backup import export_models, import_models
from pasa_services.store.connection import Store
from pasa_services.store.status import read_statuses
from tests.support.processes import wait_for
from tests.support.reference import distance, glm
from tests.support.released import released_pasa
from tests.support.stack import QUICKLY, get

FORMULA = "y ~ x + C(g)"


def test_nothing_is_lost_or_counted_twice(stack, tmp_path):
    old_pasa, store = released_pasa(tmp_path / "release"), Store(stack.redis_url)
    stack.models.write_text(f'[models.m]\nformula="{FORMULA}"\nfamily="binomial"\nbatch_size=300')
    fingerprint, rng = load_models(stack.models)["m"].fingerprint, np.random.default_rng(0)
    x = rng.normal(size=4000)
    data = pl.DataFrame({"y": (rng.logistic(size=4000) < x) * 1, "x": x, "g": ["a", "b"] * 2000})

    def publish(start):
        for k in (0, 1):
            stack.publish(json_lines(data[start + 500 * k :][:500]), k)

    def owners():
        beats = [status.heartbeat for status in read_statuses(store, fingerprint).values()]
        return sorted((int(b.owner.rpartition(":")[2]), b.problem or "") for b in beats if b)

    stack.create_topic(2)
    publish(0)
    old = stack.consume(*QUICKLY, program=old_pasa)
    stack.serve(program=old_pasa)
    old_api = stack.api
    stack.serve()
    assert stack.wait_for_records("m", 1000)["n"] == 1000
    export_models(store, [fingerprint], tmp_path / "before")
    # From here on, whoever reads the topic again finds these records gone.
    stack.expire({0: 500, 1: 500})

    new = stack.consume(*QUICKLY)
    wait_for(lambda: owners() == sorted([(old.popen.pid, ""), (new.popen.pid, "")]))
    publish(1000)
    assert stack.wait_for_records("m", 2000)["n"] == 2000
    seen_by_old = wait_for(lambda: "has format 3" in (r := get(f"{old_api}/v1/models/m")) and r)
    assert json.loads(seen_by_old)["n"] <= 1000

    new.stop()
    wait_for(lambda: owners() == [(old.popen.pid, ""), (old.popen.pid, "newer_format")])
    publish(2000)
    assert stack.wait_for_records("m", 2500)["n"] == 2500

    new = stack.consume(*QUICKLY)
    old.stop()
    publish(3000)
    upgraded = stack.wait_until("m", lambda r: r["n"] >= 4000 and not r["warnings"])
    assert upgraded["n"] == 4000 and distance(upgraded, glm(FORMULA, data)) < 0.01

    new.stop()
    import_models(store, tmp_path / "before", replace=True)
    stack.consume(*QUICKLY, program=old_pasa)
    stack.api = old_api
    rolled_back = stack.wait_until("m", lambda r: r["n"] >= 4000 and not r["warnings"])
    assert rolled_back["n"] == 4000 and distance(rolled_back, glm(FORMULA, data)) < 0.01
