"""What a user is told when a model can use none of the records."""

import polars as pl
import pytest

from pasa_core import Block, Model, PasaError, combine, fit
from pasa_services.local.advice import advice
from pasa_services.store.connection import Store
from tests.support.replayed import consumer, encoded, refreshed

EXPOSURES = [{"event": "exposure", "user": i, "arm": "ab"[i % 2]} for i in range(30)]
ORDERS = [{"event": "order", "user": i, "revenue": i % 7, "at": {"hour": i}} for i in range(10)]
EVENTS = EXPOSURES + ORDERS


def test_a_where_that_matches_nothing_gets_one_hint_by_every_route(tmp_path):
    where = "event == 'Order'"
    model, store = Model("revenue ~ user", where=where), Store(tmp_path)
    hint = f'where = "{where}" matches none of the 40 records. Check the names and values of event'
    pl.DataFrame(EVENTS).drop("at").write_csv(tmp_path / "events.csv")
    with pytest.raises(PasaError) as refused:
        fit(model.formula, tmp_path / "events.csv", where=where)
    assert hint in str(refused.value)
    assert hint in " ".join(combine([Block(model).update(EVENTS)]).warnings)
    consumer({"m": model}, store, encoded([*EVENTS, None, b"{broken"])).step()
    assert hint in " ".join(refreshed({"m": model}, store)["m"].snapshot.warnings)


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ({"where": "event == 'exposure'"}, "leaves out 10 records, and the others cannot be used"),
        ({"since": "2030-01-01", "time": "ts"}, 'since = "2030-01-01" matches none of the 40'),
        ({"where": "event == 'order'"}, None),
    ],
)
def test_the_hint_follows_what_was_left_out(settings, hint):
    records = [event | {"ts": "2026-03-01"} for event in EVENTS]
    warnings = combine([Block(Model("revenue ~ user", **settings)).update(records)]).warnings
    assert hint in " ".join(warnings) if hint else warnings == []


@pytest.mark.parametrize(
    ("formula", "where", "records", "last_words"),
    [
        ("revenue ~ C(arm)", None, EXPOSURES, "None has revenue: check its name, and that this is"),
        ("revenue ~ C(arm)", None, EVENTS, "No one record has all of revenue, arm, as when"),
        ("revenue ~ C(arm)", "event == 'order'", EVENTS, "where keeps has a value for arm."),
        ("revenue ~ user", "event == 'Order'", EVENTS, "event holds 'exposure', 'order'."),
        ("revenue ~ user", "evnet == 'order'", EVENTS, "None has evnet. Did you mean event?"),
        ("revenue ~ huor", None, EVENTS, "None has huor. Did you mean at.hour?"),
        ("Revenue ~ user", None, EVENTS, "Write revenue for Revenue."),
    ],
)
def test_advice_from_a_topics_first_records(formula, where, records, last_words):
    said = advice(Model(formula, where=where), records)
    assert last_words in said
    assert "Write event" not in said
