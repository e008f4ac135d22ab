"""Several files are one table, in whatever order they come."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pasa_core import fit
from pasa_core.errors import DataError

DAYS = [dt.datetime(2026, 1, 1), dt.datetime(2026, 1, 2)] * 12
RATES = [Decimal("0.5"), Decimal("2")] * 12
ALIKE = {
    "time units": [pa.array(DAYS, pa.timestamp(unit)) for unit in ("ms", "ns")],
    "time zones": [pa.array(DAYS, pa.timestamp("us", zone)) for zone in ("UTC", "Asia/Tokyo")],
    "dates and times": [pa.array(DAYS), pa.array([day.date() for day in DAYS])],
    "decimal scales": [pa.array(RATES, pa.decimal128(6, scale)) for scale in (1, 3)],
    "decimals and floats": [pa.array(RATES), pa.array([0.5, 2.0] * 12)],
    "integers and floats": [pa.array([1, 2] * 12), pa.array([1.0, 2.0] * 12)],
    "integers and text": [pa.array([1, 2] * 12), pa.array(["1", "2"] * 12)],
}


@pytest.fixture
def parts(shops, tmp_path):
    def write(*columns):
        paths = [tmp_path / f"part-{k}.parquet" for k in range(len(columns))]
        for path, column in zip(paths, columns, strict=True):
            table = pa.table(shops)
            pq.write_table(table if column is None else table.append_column("g", column), path)
        return paths

    return write


def terms(result):
    return [c.term for c in result.coefficients]


@pytest.mark.parametrize("columns", ALIKE.values(), ids=ALIKE)
def test_one_value_in_two_types_is_one_level(parts, shops, columns):
    first, second = shops.y[::2].mean(), shops.y[1::2].mean()
    estimates = [c.estimate for c in fit("y ~ C(g)", parts(*columns)).coefficients]
    np.testing.assert_allclose(estimates, [first, second - first])


@pytest.mark.parametrize("step", [1, -1])
def test_integers_beside_text_are_text_in_either_order(parts, step):
    result = fit("y ~ g", parts(pa.array([1, 2] * 12), pa.array(["2", "A"] * 12))[::step])
    assert terms(result) == ["Intercept", "g[T.2]", "g[T.A]"]
    assert "text in all the files" in result.notes[0]


def test_times_with_and_without_a_zone_are_refused(parts):
    with pytest.raises(DataError, match="time zone in some files"):
        fit("y ~ C(g)", parts(pa.array(DAYS), pa.array(DAYS, pa.timestamp("us", "UTC"))))


def test_parts_that_each_lack_a_level_give_one_order(parts):
    orders = (["S", "M"], ["M", "L"])
    columns = [pa.array(pd.Categorical(order * 12, order, ordered=True)) for order in orders]
    assert terms(fit("y ~ g", parts(*columns)[::-1])) == ["Intercept", "g[T.M]", "g[T.L]"]


@pytest.mark.parametrize("named", [None, "id"])
@pytest.mark.parametrize("write", [pd.DataFrame.to_parquet, pd.DataFrame.to_csv])
def test_a_saved_index_is_no_predictor(shops, tmp_path, write, named):
    write(shops.sample(frac=0.9, random_state=0).rename_axis(named), tmp_path / "a")
    is_plain_column = named and write is pd.DataFrame.to_csv
    expected = ["Intercept", "id", "x"] if is_plain_column else ["Intercept", "x"]
    assert terms(fit("y ~ .", tmp_path / "a")) == expected


@pytest.mark.parametrize("step", [1, -1])
def test_a_dot_does_not_pass_over_a_column_that_one_part_lacks(parts, step):
    with pytest.raises(DataError, match=r"part-0\.parquet has no column 'g', though .*part-1"):
        fit("y ~ .", parts(None, pa.array(range(24)))[::step])


def test_a_dot_takes_a_key_that_comes_late(save):
    late = "".join(f'{{"y": {2 * z}, "z": {z}}}\n' for z in range(5))
    result = fit("y ~ .", save('{"y": 1}\n' * 1500 + late, "a.jsonl"))
    assert result["z"].estimate == pytest.approx(2)
