import datetime as dt
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pasa_core import ReadOptions, fit
from pasa_core.errors import DataError
from pasa_core.files import open_table

COLUMNS = {"x": [1.5, -1.0, 3.0], "ok": [True, None, False], "g": [" a", "NA", None]}
FRAME = pl.DataFrame(COLUMNS)
TABLES = {
    "dict": COLUMNS,
    "records": FRAME.to_dicts(),
    "polars": FRAME,
    "lazy": FRAME.lazy(),
    "pandas": pd.DataFrame(COLUMNS),
    "pandas nullable": pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas on arrow": pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "pandas categorical": pd.DataFrame(COLUMNS).astype({"g": "category"}),
    "arrow": FRAME.to_arrow(),
    "arrow batch": FRAME.to_arrow().to_batches()[0],
}


@pytest.mark.parametrize("data", TABLES.values(), ids=TABLES)
def test_a_table_in_memory_keeps_its_values(read, data):
    assert open_table(data).kinds(["X", "ok", "g"]) == {"X": "number", "ok": "boolean", "g": "text"}
    assert read(data) == COLUMNS
    assert read(data, ["x", "g"], na=["-1", "NA"]) == {"x": [1.5, None, 3], "g": [" a", None, None]}


@pytest.mark.parametrize("wrap", [dict, pl.DataFrame, lambda d: pd.DataFrame(d, copy=False)])
def test_numbers_in_memory_are_not_copied(wrap):
    x = np.arange(300_000.0)
    parts = [f["x"].to_numpy() for f in open_table(wrap({"x": x})).batches({"x": "number"})]
    assert len(parts) > 1
    assert all(np.shares_memory(part, x) for part in parts)
    np.testing.assert_array_equal(np.concatenate(parts), x)


def test_pandas_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import pandas as pd
from pasa_core.files import open_table
frame = pd.DataFrame({"s": ["a", None], "c": pd.Categorical([None, 3]), "i": pd.array([1, None])})
table = open_table(frame)
assert next(table.batches(table.kinds(table.names))).rows() == [("a", None, 1), (None, "3", None)]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("wrap", [dict, pl.DataFrame, pd.DataFrame])
def test_dates_are_refused_as_numbers_and_iso_as_text(read, wrap):
    data = wrap({"day": [dt.datetime(2024, 1, 5, 12)]})
    with pytest.raises(DataError, match="'day' holds dates"):
        read(data)
    assert read(data, {"day": "text"})["day"][0].startswith("2024-01-05T12:00:00")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": [1, 2.5, "oops"]}, "row 3: column 'x' has 'oops'"),
        ({"x": [1, 2], "y": [1]}, "differ in length"),
        ({"x": [[1], [2]]}, "one number or level"),
        ({"x": 3}, "one-dimensional"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), "2 columns"),
        (np.zeros((2, 2)), "type ndarray"),
    ],
)
def test_a_faulty_table(read, data, message):
    with pytest.raises(DataError, match=message):
        read(data)


def test_strings_of_digits_are_levels(read):
    assert read({"zip": ["01234", "99999"]}) == {"zip": ["01234", "99999"]}


def test_parquet_structs_decimals_and_markers(read, tmp_path):
    user = [{"age": -1, "city": " Oslo "}, {"age": 30, "city": "NA"}]
    pl.DataFrame({"user": user, "cost": [Decimal("1.25"), None]}).write_parquet(tmp_path / "[a]")
    assert read(tmp_path / "[a]", na=["-1"]) == {
        "user.age": [None, 30],
        "user.city": ["Oslo", None],
        "cost": [1.25, None],
    }


def test_a_level_of_parquet_that_looks_like_a_marker_gets_a_warning(shops, tmp_path):
    shops.assign(region=["NA", "EU", "APAC"] * 8).to_parquet(tmp_path / "a")
    doubtful = fit("y ~ region", tmp_path / "a")
    assert "--keep-na NA" in " ".join(doubtful.warnings)
    assert "--keep-na" not in " ".join(doubtful.notes)
    for options, rows in [(ReadOptions(keep_na="NA"), 24), (ReadOptions(na="NA"), 16)]:
        settled = fit("y ~ region", tmp_path / "a", options=options)
        assert settled.n == rows
        assert "--keep-na" not in " ".join(settled.warnings)


def test_parquet_rows_keep_their_order_across_batches(tmp_path):
    pl.DataFrame({"n": np.arange(1_200_000)}).write_parquet(tmp_path / "a", row_group_size=500_000)
    frames = list(open_table(tmp_path / "a").batches({"n": "number"}))
    assert max(map(len, frames)) < 300_000
    np.testing.assert_array_equal(pl.concat(frames)["n"], np.arange(1_200_000))


def test_pandas_intervals_are_levels(read):
    assert read(pd.DataFrame({"c": pd.cut([5, 1], [0, 2, 6])})) == {"c": ["(2, 6]", "(0, 2]"]}


def test_rows_are_counted_when_no_column_is_wanted():
    assert [frame.height for frame in open_table(COLUMNS).batches({})] == [3]
