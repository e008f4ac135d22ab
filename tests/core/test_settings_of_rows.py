"""`where`, `cluster`, `since` and `window` at the level of rows, and every form of a time."""

import json
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pasa_core import Block, Model, PasaError, combine, fit
from pasa_core.data.columns import record_columns
from pasa_core.data.frames import FrameColumns
from pasa_core.data.prepare import prepare
from pasa_core.files import open_table
from pasa_core.fitting.reading import wanted_from
from pasa_services.models_file import load_models, model_entry
from pasa_services.records.decoder import Decoder
from pasa_services.records.findings import warnings_about

NEW_YORK = ZoneInfo("America/New_York")
MOMENT = datetime(2026, 3, 14, 15, 30, tzinfo=UTC).timestamp()


class Sent:
    def __init__(self, record, key=None, headers=None, at=MOMENT):
        self._parts = json.dumps(record).encode(), key, headers, (1, int(at * 1000))

    def value(self):
        return self._parts[0]

    def key(self):
        return self._parts[1]

    def headers(self):
        return self._parts[2]

    def timestamp(self):
        return self._parts[3]


def from_messages(model, messages, **more):
    (decoded,) = Decoder(dict(model.fields)).decode(messages)
    return prepare(model, decoded.columns, decoded.faults, **more)


def from_records(model, records, **more):
    return prepare(model, record_columns(records), **more)


def from_table(model, data):
    with open_table(data) as table:
        (frame,) = table.batches(wanted_from(table, model))
    return prepare(model, FrameColumns(frame))


def every_route(model, records, folder):
    frame = pl.DataFrame(records)
    frame.write_csv(folder / "a.csv")
    frame.write_parquet(folder / "a.parquet")
    frame.write_ndjson(folder / "a.jsonl")
    tables = [frame, pd.read_parquet(folder / "a.parquet", dtype_backend="numpy_nullable")]
    tables += [folder / name for name in ("a.csv", "a.parquet", "a.jsonl")]
    yield from_records(model, records)
    yield from_messages(model, [Sent(record) for record in records])
    yield from (from_table(model, table) for table in tables)


@pytest.mark.parametrize(
    "ids",
    [
        [2**62, 2**62 + 1, None, 2**62, -5],
        ["N1", "a name of more than eight bytes é", None, "N1", "N10"],
        [1.0, 2.5, None, 1.0, 0.001],
        [1.0, 2.0, None, 1.0, 3.0],
    ],
)
def test_a_cluster_has_one_hash_by_every_route(ids, tmp_path):
    records = [{"y": i, "id": value} for i, value in enumerate(ids)]
    found = list(every_route(Model("y ~ 1", cluster="id"), records, tmp_path))
    assert [each.skipped for each in found] == [{"missing": 1}] * len(found)
    ((a, b, again, c),) = {tuple(each.rows.clusters.tolist()) for each in found}
    assert a == again
    assert len({a, b, c}) == 3


def test_long_ids_that_pandas_has_rounded_are_refused():
    with pytest.raises(PasaError, match="Int64"):
        fit("y ~ 1", pd.DataFrame({"y": [1, 2, 3], "id": [2**62, 2**62 + 1, None]}), cluster="id")


def test_the_hash_is_the_one_that_its_module_states():
    def mix(z):
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    def stated(text):
        h = mix(len(text) + 0x9E3779B97F4A7C15)
        for i in range(0, len(text), 8):
            h = mix(h ^ int.from_bytes(text[i : i + 8], "little"))
        return h

    ids = ["7", "12345678", "a longer id, of three words"]
    rows = from_records(Model("y ~ 1", cluster="id"), [{"y": 1, "id": i} for i in ids]).rows
    assert rows.clusters.tolist() == [stated(i.encode()) for i in ids]


def test_clusters_of_expressions_keys_and_headers():
    hours = [0, 8, 9, 33]
    messages = [
        Sent({"y": 1, "ts": MOMENT + 3600 * h, "a": h % 2, "b": h > 8}, key, [("shop", shop)])
        for h, key, shop in zip(
            hours, [b"u", b"v", b"u", b"w"], [b"n", b"n", b"s", b"s"], strict=True
        )
    ]
    for cluster, groups in {
        "date(ts)": [0, 0, 1, 2],
        "key()": [0, 1, 0, 2],
        "header('shop')": [0, 0, 1, 1],
        "a:b": [0, 0, 1, 1],
        "interaction(key(), header('shop'))": [0, 1, 2, 3],
    }.items():
        hashes = from_messages(Model("y ~ 1", cluster=cluster), messages).rows.clusters
        assert pd.factorize(hashes)[0].tolist() == groups, cluster
    found = from_messages(Model("y ~ C(key())", where="header('shop') == 's'"), messages)
    assert [found.levels[0][code] for code in found.rows.codes[0]] == ["u", "w"]


PANEL = pl.DataFrame(
    {"a": np.arange(120) % 4 + 1, "b": np.arange(120) % 5 + 1, "c": 2}
).with_columns(y=pl.int_range(120).sin())


@pytest.mark.parametrize(
    ("cluster", "count"),
    [("a^b", 20), ("a^b^c", 20), ("a * 10 + b", 20), ("I(a * b)", 13), ("a - b", 8)],
)
def test_a_cluster_is_computed_only_where_that_is_plainly_meant(cluster, count):
    assert fit("y ~ 1", PANEL, cluster=cluster).clusters.count == count


@pytest.mark.parametrize("cluster", ["a*b", "a/b", "a + b + c", "(a + b)", "c:(a*b)", "a & b"])
def test_a_cluster_that_looks_like_a_formula_is_refused_or_warned_of(cluster):
    with pytest.raises(PasaError, match="For each combination, write a:b"):
        fit("y ~ 1", PANEL, cluster=cluster)
    streamed = combine([Block(Model("y ~ 1", cluster=cluster)).update(PANEL)])
    assert any("For each combination, write a:b" in warning for warning in streamed.warnings)


def test_a_stream_goes_on_computing_its_clusters():
    result = combine([Block(Model("y ~ 1", cluster="a^b")).update(PANEL)])
    assert result.clusters.count == (PANEL["a"] ** PANEL["b"]).n_unique() < 20
    assert any("write a:b" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    "values", [[0.0, None, 2.5], ["a", None, "Nan"], [True, None, False], [2**62, None, 1]]
)
def test_is_na_by_every_route(values, tmp_path):
    records = [{"y": i, "x": value} for i, value in enumerate(values)]
    for found in every_route(Model("y ~ 1", where="not is.na(x)"), records, tmp_path):
        assert (found.rows.y.tolist(), found.skipped) == ([0, 2], {"filtered": 1})


def test_is_na_takes_nan_for_missing_and_junk_for_junk():
    records = [{"y": 1, "x": x} for x in (np.nan, "NA", 3, np.inf, "junk")]
    found = from_records(Model("y ~ ifelse(is.na(x), -1, x)"), records)
    assert found.rows.values[1].tolist() == [-1, -1, 3]
    assert found.skipped == {"not_finite": 1, "not_a_number": 1}
    assert from_records(Model("y ~ is.na(log(x))"), records).skipped == {"not_a_number": 1}
    countries = [{"y": i, "code": code} for i, code in enumerate(["NA", None, ""])]
    assert from_records(Model("y ~ 1", where="is.na(code)"), countries).rows.y.tolist() == [1, 2]


def test_is_na_leaves_a_file_its_decimal_commas(tmp_path):
    (tmp_path / "a.csv").write_text("y;x\n3;1,5\n5;2,5\n9;NA\n7;3,5\n")
    result = fit("y ~ ifelse(is.na(x), 0, x) + is.na(x)", tmp_path / "a.csv")
    assert result.params.tolist() == pytest.approx([0, 2, 9], abs=1e-9)
    assert result.predict(tmp_path / "a.csv")["prediction"].to_list() == pytest.approx([3, 5, 9, 7])


def test_records_of_another_kind_need_no_fields(tmp_path):
    records = [
        {"kind": "sale", "y": 1, "price": 9},
        {"kind": "view", "y": None, "price": None},
        {"kind": None, "y": 2, "price": 9},
        {"kind": "sale", "y": None, "price": 9},
        {"kind": "gift", "y": 3, "price": None},
        {"kind": "sale", "y": 4, "price": 2},
    ]
    model = Model("y ~ 1", where="(kind == 'sale' & price > 5) | kind %in% c('gift')")
    for found in every_route(model, records, tmp_path):
        assert (found.rows.y.tolist(), found.skipped) == ([1, 3], {"filtered": 3, "missing": 1})
    junk = [{"kind": "sale", "y": 1, "price": "much"}, {"kind": "view", "price": "none"}]
    assert from_records(model, junk).skipped == {"not_a_number": 1, "filtered": 1}


@pytest.mark.parametrize(
    ("value", "settings"),
    [
        *((int(MOMENT) * 1000**k, {}) for k in range(4)),
        (str(int(MOMENT)), {}),
        ("2026-03-14T15:30:00Z", {}),
        ("2026-03-14T15:30:00.000000000Z", {}),
        ("2026-03-14 21:00:00+05:30", {}),
        ("2026-03-14 11:30", {"timezone": "America/New_York"}),
        ("3/14/2026 3:30 PM", {}),
        ("14.03.2026 15:30", {}),
        ("Sat, 14 Mar 2026 15:30:00 GMT", {}),
        ("March 14, 2026 15:30", {}),
        ("26/03/14 15:30", {"date_order": "ymd"}),
    ],
)
def test_every_form_of_a_time(value, settings, tmp_path):
    model = Model("y ~ 1", time="ts", window="1m", step="1s", **settings)
    for found in every_route(model, [{"y": 1, "ts": value}], tmp_path):
        assert [model.panes.start(pane) for pane in found.rows.panes] == [MOMENT]


def test_typed_times():
    model = Model("y ~ 1", time="ts", window="1m", step="1s", timezone="America/New_York")
    local = datetime.fromtimestamp(MOMENT, NEW_YORK)
    midnight = datetime(2026, 3, 14, tzinfo=NEW_YORK).timestamp()
    for value, right in (
        (local, MOMENT),
        (local.replace(tzinfo=None), MOMENT),
        (local.date(), midnight),
    ):
        records = [{"y": 1, "ts": value}]
        for found in (from_records(model, records), from_table(model, pl.DataFrame(records))):
            assert model.panes.start(found.rows.panes[0]) == right


def test_the_last_nanosecond_of_a_day_is_in_that_day():
    stamps = pl.Series([20_000 * 86_400 * 10**9 - 1, None]).cast(pl.Datetime("ns"))
    model = Model("y ~ 1", time="ts", window="1d", step="1d")
    found = from_table(model, pl.DataFrame({"y": 1, "ts": stamps}))
    assert (found.rows.panes.tolist(), found.skipped) == ([19_999], {"missing": 1})


def test_an_ambiguous_time_is_skipped_until_a_setting_settles_it():
    records = [{"y": 1, "ts": ts} for ts in ("03/04/2026", 20_000, "soon", "2026-02-30", None)]
    skipped = from_records(Model("y ~ month(ts)"), records).skipped
    assert skipped == {"ambiguous_time": 2, "not_a_time": 2, "missing": 1}
    for order, month in (("dmy", 4), ("mdy", 3)):
        rows = from_records(Model("y ~ month(ts)", date_order=order, time_unit="d"), records).rows
        assert rows.values[1].tolist() == [month, (date(1970, 1, 1) + timedelta(20_000)).month]


@pytest.mark.parametrize(
    "zone", ["UTC", "America/New_York", "Australia/Lord_Howe", "America/Havana"]
)
def test_dates_and_panes_follow_the_wall_clock_through_a_year(zone):
    seconds = MOMENT - 80 * 86400 + 1777 * np.arange(18_000)
    local = [datetime.fromtimestamp(t, ZoneInfo(zone)) for t in seconds]
    frame = pl.DataFrame({"y": seconds, "ts": seconds})
    formula = "y ~ hour(ts) + weekday(ts) + month(ts) + date(ts)"
    model = Model(formula, time="ts", timezone=zone, window="28d", step="1d")
    found = from_table(model, frame)
    assert found.rows.values[1:].T.tolist() == [[t.hour, t.isoweekday(), t.month] for t in local]
    assert [found.levels[0][c] for c in found.rows.codes[0]] == [str(t.date()) for t in local]
    assert found.rows.panes.tolist() == [(t.date() - date(1970, 1, 1)).days for t in local]
    for step, origin in (("1d", None), ("1w", 1), ("30m", None)):
        panes = Model("y ~ 1", timezone=zone, window=step, step=step).panes
        for t, pane in zip(seconds[::211], panes.index(seconds[::211]), strict=True):
            assert panes.start(pane) <= t < panes.start(pane + 1)
            start = datetime.fromtimestamp(panes.start(pane), ZoneInfo(zone))
            assert origin is None or (start.isoweekday(), start.hour) == (origin, 0)


def test_a_stream_names_the_field_with_a_level_past_the_limit():
    model = Model("y ~ C(g)")
    (decoded,) = Decoder(dict(model.fields)).decode([Sent({"y": 1, "g": "a" * 257})])
    findings = decoded.findings_for(model, prepare(model, decoded.columns, decoded.faults))
    (warning,) = warnings_about(findings, migrated=False)
    assert "'g'" in warning
    assert "256 characters" in warning


def test_since_and_the_future():
    model = Model("y ~ 1", time="ts", since="2026-03-14T15:30:00Z", window="1d")
    messages = [Sent({"y": k, "ts": MOMENT + k}) for k in (-1, 0, 86_400, 86_401)]
    found = from_messages(model, messages)
    assert found.rows.y.tolist() == [0, 86_400]
    assert found.skipped == {"filtered": 1, "from_the_future": 1}
    assert from_messages(model, messages, latest=MOMENT).rows.y.tolist() == [0]


def test_without_time_a_stream_goes_by_the_kafka_timestamp():
    model = Model("y ~ 1", since=date(2026, 3, 14), window="2h", step="1h", time_unit="s")
    found = from_messages(model, [Sent({"y": 1}, at=MOMENT - k * 86400) for k in (0, 1)])
    assert (found.rows.panes.tolist(), found.skipped) == ([MOMENT // 3600], {"filtered": 1})
    with pytest.raises(PasaError, match="Set time"):
        fit("y ~ 1", {"y": [1, 2]}, window="1d")
    with pytest.raises(PasaError, match="Only a Kafka message has key"):
        fit("y ~ 1", {"y": [1, 2]}, cluster="key()")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"cluster": "u", "estimator": "paper"}, "cluster needs estimator"),
        ({"window": "1d", "estimator": "paper"}, "window needs estimator"),
        ({"cluster": "u", "sample_size": 0}, "sample_size"),
        ({"cluster": "a + b"}, "two ways"),
        ({"window": "28d", "step": "1s"}, "2,419,200 panes"),
        ({"window": "28d", "step": "5d"}, "does not divide"),
        ({"window": 28}, "such as '28d'"),
        ({"step": "1d"}, "Set window"),
        ({"timezone": "new york"}, "America/New_York"),
        ({"since": "03/04/2026"}, "date_order"),
        ({"where": "kind = 'a'"}, "where: .*=="),
        ({"where": "ts > 'soon'"}, "not a time"),
        ({"time_unit": "min"}, "ms"),
        ({"max_clusters": 1}, "from 2"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(PasaError, match=words):
        Model("y ~ x", **settings)


def test_a_setting_enters_the_fingerprint_only_if_it_changes_the_state():
    def named(**settings):
        return Model("y ~ x", **settings).fingerprint

    idle = {"max_clusters": 9, "timezone": "Asia/Tokyo", "time_unit": "s", "date_order": "dmy"}
    assert named(time="ts", **idle) == named()
    assert named(window="24h", step="120m") == named(window="1d")
    assert named(where="a>1") == named(where="a > 1")
    timed = {"window": "1d", "time": "ts", "cluster": "u"}
    distinct = [{}, {"where": "a > 1"}, {"since": "1970-01-01"}, {"window": "1d"}, timed]
    distinct += [{**timed, key: value} for key, value in {**idle, "step": "1h"}.items()]
    assert len({named(**settings) for settings in distinct}) == len(distinct)


def test_the_settings_pass_through_models_toml(tmp_path):
    path = tmp_path / "models.toml"
    path.write_text(
        '[models.a]\nformula = "y ~ x"\nsince = 2026-03-01\nwindow = "4w"\ncluster = "key()"\n'
        'where = "kind == \'a\'"\ntimezone = "Asia/Tokyo"\n'
    )
    model = load_models(path)["a"]
    assert model.earliest == datetime(2026, 3, 1, tzinfo=ZoneInfo("Asia/Tokyo")).timestamp()
    path.write_text(model_entry("a", model))
    assert load_models(path)["a"] == model
