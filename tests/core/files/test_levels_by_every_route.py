"""A value is the same level from CSV, JSON Lines, Parquet and a table in memory."""

import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pasa_core import fit
from pasa_core.errors import DataError
from pasa_core.files import open_table

ROUTES = {
    "pandas": lambda frame, path: frame,
    "polars": lambda frame, path: pl.from_pandas(frame),
    "arrow": lambda frame, path: pa.table(frame),
    "parquet": lambda frame, path: frame.to_parquet(path) or path,
    "csv": lambda frame, path: frame.to_csv(path, index=False) or path,
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True) or path,
}


def group_means(result):
    first, *others = (c.estimate for c in result.coefficients)
    return [first, *(first + other for other in others)]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("codes", [["250.1", "250.10", "V45"], ["1000", "2000", "A1"]])
def test_codes_that_look_like_numbers_stay_apart(shops, tmp_path, route, codes):
    data = shops.assign(code=codes * 8)
    result = fit("y ~ C(code)", ROUTES[route](data, tmp_path / "a"))
    means = data.groupby("code").y.mean()
    np.testing.assert_allclose(group_means(result), means)
    new = ROUTES[route](pd.DataFrame({"code": codes[1:2], "x": 0}), tmp_path / "new")
    assert result.predict(new)["prediction"][0] == pytest.approx(means[codes[1]])


@pytest.mark.parametrize(
    ("column", "levels"),
    [
        (["3", "3.0", "4.0"], ["3", "3", "4"]),
        (["0.50", "1.25", "3.00"], ["0.5", "1.25", "3"]),
        (["250.10", "250.1", "401.9"], ["250.10", "250.1", "401.9"]),
        (["250.0", "250", "007"], ["250.0", "250", "007"]),
        (["1234567890123456789.0", "7", "8"], ["1234567890123456789", "7", "8"]),
    ],
)
def test_a_csv_column_is_numbers_or_codes_as_a_whole(save, read, column, levels):
    path = save("a,b\n" + "".join(f"{value},x\n" for value in column))
    assert read(path, {"a": "text"}) == {"a": levels}


def test_a_word_at_the_end_of_a_long_file_makes_codes_of_its_start(save, read, small_chunks):
    path = save("a,b\n" + "250.0,x\n250,x\n" * 100 + "V45,x\n")
    assert set(read(path, {"a": "text"})["a"]) == {"250.0", "250", "V45"}


@pytest.mark.parametrize("route", ["pandas", "arrow", "parquet"])
@pytest.mark.parametrize("ordered", [True, False])
def test_a_categorical_keeps_its_order(shops, tmp_path, route, ordered):
    size = pd.Categorical(["L", "M", "S"] * 8, ["S", "M", "L"], ordered)
    passed = pd.Categorical(["pass", "fail", "fail", "fail"] * 6, ["pass", "fail"], ordered)
    frame = shops.assign(size=size, passed=passed)
    data = ROUTES[route](frame, tmp_path / "a")
    means = [frame.y[frame["size"] == level].mean() for level in "SML"]
    np.testing.assert_allclose(group_means(fit("y ~ size", data)), means)
    odds = fit("passed ~ 1", data, "binomial")["Intercept"].estimate
    assert odds == pytest.approx(np.log(3), abs=1e-6)


@pytest.mark.parametrize("route", ["pandas", "arrow", "parquet"])
@pytest.mark.parametrize("unit", ["Y", "Q", "Q-MAR", "M", "W", "W-WED", "D", "h", "min", "s"])
def test_a_period_is_spelled_as_pandas_prints_it(read, tmp_path, route, unit):
    periods = pd.period_range("1969-12-30", periods=9, freq=unit)
    data = ROUTES[route](pd.DataFrame({"p": periods}), tmp_path / "a")
    assert read(data) == {"p": list(map(str, periods))}


def test_bytes_are_text_if_they_can_be(read, tmp_path):
    key = uuid.UUID(int=2**100 + 7)
    columns = {"shop": ["é".encode()], "key": pa.array([key.bytes], pa.uuid()), "raw": [b"\xff"]}
    pq.write_table(pa.table(columns), tmp_path / "a")
    assert read(tmp_path / "a", ["shop", "key"]) == {"shop": ["é"], "key": [str(key)]}
    with pytest.raises(DataError, match="'raw' holds bytes that are not UTF-8"):
        read(tmp_path / "a", ["raw"])


def test_series_are_never_paired_against_their_indexes(shops):
    with pytest.raises(DataError, match="different indexes"):
        fit("y ~ x", {"y": shops.y, "x": shops.x[::-1]})
    slope = fit("y ~ x", {"y": shops.y[::-1], "x": shops.x[::-1]})["x"].estimate
    assert slope == pytest.approx(np.polyfit(shops.x, shops.y, 1)[0])


@pytest.mark.parametrize("route", ROUTES)
def test_long_integers_stay_exact_beside_nulls(tmp_path, route):
    ids = [2**62 + 1, None, 2**62 + 2]
    frame = pd.DataFrame({"id": pd.array(ids, "Int64"), "x": 1})
    with open_table(ROUTES[route](frame, tmp_path / "a")) as table:
        found = next(table.batches({"id": "text"}))["id"]
    assert found.cast(pl.Int64).to_list() == ids


@pytest.mark.parametrize("route", ["pandas", "polars", "arrow", "parquet", "jsonl"])
def test_text_that_is_typed_as_text_keeps_its_spelling(shops, tmp_path, route):
    data = shops.assign(code=["250", "250.0", "401"] * 8)
    result = fit("y ~ C(code)", ROUTES[route](data, tmp_path / "a"))
    np.testing.assert_allclose(group_means(result), data.groupby("code").y.mean())


@pytest.mark.parametrize("last", ["", '{"y": NaN, "g": 3}\n'])
def test_a_json_number_is_one_level_however_it_is_written(save, last):
    pairs = [(1, "3"), (3, "3.0"), (5, "0.50"), (7, "5e-1"), (9, "1e-7"), (1, "1e20")]
    path = save("".join(f'{{"y": {y}, "g": {g}}}\n' for y, g in pairs) + last, "a.jsonl")
    found = {c.term: c.estimate for c in fit("y ~ 0 + C(g)", path).coefficients}
    expected = {"C(g)[1e-07]": 9, "C(g)[0.5]": 6, "C(g)[3]": 2, "C(g)[1e+20]": 1}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("route", ["pandas", "polars", "arrow", "parquet"])
def test_a_typed_time_keeps_its_instant(tmp_path, route):
    times = pd.to_datetime(["2026-03-01 08:30", "2026-03-01 09:30"] * 2).tz_localize("Asia/Tokyo")
    data = ROUTES[route](pd.DataFrame({"ts": times, "y": [1, 5, 3, 7]}), tmp_path / "a")
    in_utc = fit("y ~ 0 + C(date(ts))", data, timezone="UTC")
    found = {c.term: c.estimate for c in in_utc.coefficients}
    assert found == pytest.approx({"C(date(ts))[2026-02-28]": 2, "C(date(ts))[2026-03-01]": 6})
    in_tokyo = fit("y ~ 0 + C(date(ts))", data)
    assert [c.term for c in in_tokyo.coefficients] == ["C(date(ts))[2026-03-01]"]


@pytest.mark.parametrize("twin", ["OSLO", "Oslo.", "Ｏｓｌｏ", "Oslo "])
def test_levels_that_look_alike_are_kept_apart_with_a_warning(shops, twin):
    result = fit("y ~ city", shops.assign(city=["Oslo", twin, "Bergen"] * 8))
    assert len(result.coefficients) == 3
    assert repr(twin) in result.warnings[0]
    assert not fit("y ~ city", shops.assign(city=["Oslo", "Bergen"] * 12)).warnings
