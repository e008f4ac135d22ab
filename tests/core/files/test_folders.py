"""A folder is a table, and its key=value subfolders are columns."""

import gzip
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pasa_core import fit
from pasa_core.errors import DataError
from pasa_core.files import open_table

HIVE = {
    "_SUCCESS": "",
    "_temporary/0/part-9.csv": "y\n99\n",
    "README.md": "# Sales",
    "year=2024/zip=1234/city=a+b/desktop.ini": "[.ShellClassInfo]",
    "year=2024/zip=1234/city=a+b/Thumbs.db": b"\xd0\xcf\x11\xe0",
    "year=2024/zip=01234/city=S%C3%A3o Paulo%2FSP/part-0.csv": "y\n1\n2\n",
    "year=2024/zip=01234/city=S%C3%A3o Paulo%2FSP/.part-0.csv.crc": "crc",
    "year=2024/zip=1234/city=a+b/000000_0": "y\n3\n",
    "year=2024/zip=1234/city=a+b/part-1.csv": "",
    "year=2024/zip=1234/city=a+b/part-2.csv.gz": gzip.compress(b""),
    "year=2024/zip=1234/city=a+b/part-3.csv": "y\n",
    "year=2025/zip=1234/city=__HIVE_DEFAULT_PARTITION__/part-0.csv": "y\n4\n",
}
ROWS = {
    "y": [1, 2, 3, 4],
    "year": [2024, 2024, 2024, 2025],
    "zip": ["01234", "01234", "1234", "1234"],
    "city": ["São Paulo/SP", "São Paulo/SP", "a+b", None],
}


@pytest.fixture
def hive(tmp_path, save):
    for name, content in HIVE.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        save(content, name)
    return tmp_path


@pytest.mark.parametrize("pattern", ["", "year=*", "*/*/*/*"])
def test_a_hive_layout_by_its_folder_or_a_pattern(hive, read, pattern):
    assert read(hive / pattern) == ROWS


def test_a_pattern_that_matches_a_file_still_takes_the_partitions(hive, read):
    (hive / "README.md").rename(hive / "more.csv").write_text("y\n5\n")
    assert sorted(read(hive / "*", ["y"])["y"]) == [1, 2, 3, 4, 5]


def test_what_was_passed_over_is_noted(hive):
    notes = " ".join(open_table(hive).notes)
    assert all(name in notes for name in ("_temporary", "README.md", "part-1.csv"))


def test_files_that_a_shell_lists_keep_their_keys(hive, read):
    files = [hive / "_SUCCESS", *sorted(hive.glob("year*/*/*/[p0]*"))]
    assert read(files) == ROWS


def test_keys_are_published_too(hive):
    frames = [frame.cast({"city": pl.String}) for frame in open_table(hive).records()]
    assert pl.concat(frames).to_dict(as_series=False) == ROWS


def test_a_key_above_the_table_is_read_only_by_name(hive, read):
    assert open_table(hive / "year=2024").names == ["y", "zip", "city"]
    assert read(hive / "year=2024", ["year"]) == {"year": [2024] * 3}


@pytest.mark.parametrize("writer", ["pandas", "polars"])
def test_a_partitioned_parquet_folder_fits_like_its_frame(shops, tmp_path, writer):
    frame = shops.assign(shop=["a/b", "c=d", "é 50%"] * 8, open=[True, False] * 12)
    if writer == "pandas":
        frame.to_parquet(tmp_path, partition_cols=["shop", "open"])
    else:
        pl.from_pandas(frame).write_parquet(tmp_path, partition_by=["shop", "open"])
    pd.DataFrame().to_parquet(tmp_path / "empty.parquet")
    design = pd.get_dummies(frame[["x", "shop", "open"]], drop_first=True).assign(Intercept=1)
    expected = np.linalg.lstsq(design.astype(float), frame.y)[0]
    names = ["x", "open[T.True]", "shop[T.c=d]", "shop[T.é 50%]", "Intercept"]
    result = fit("y ~ .", tmp_path)
    np.testing.assert_allclose([result[name].estimate for name in names], expected)


@pytest.mark.parametrize("log", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/a"])
def test_a_table_with_a_log_is_not_read_as_its_files(hive, log):
    (hive / log).parent.mkdir()
    (hive / log).write_text("{}")
    with pytest.raises(DataError, match="since changed or deleted"):
        open_table(hive)


@pytest.fixture
def lake(tmp_path):
    """A table's data files, one of them since replaced. A test adds the log."""
    folder = tmp_path / "table/data/day=1"
    folder.mkdir(parents=True)
    pl.DataFrame({"y": [99]}).write_parquet(folder / "part-old.parquet")
    pl.DataFrame({"y": [1]}).write_parquet(folder / "part-new.parquet")
    return tmp_path / "table"


def write_log(path, text="{}"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        ("metadata/00001-a.gz.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_log_above_the_files_is_found_however_they_are_named(lake, monkeypatch, log, kind):
    write_log(lake / log)
    (lake.parent / "link").symlink_to(lake / "data")
    monkeypatch.chdir(lake / "data/day=1")
    as_a_shell_lists_them = sorted(lake.rglob("*.parquet"))
    patterns = [lake / "**/*.parquet", lake / "data/day=*", "*.parquet"]
    for data in [lake / "data", ".", lake.parent / "link", as_a_shell_lists_them, *patterns]:
        with pytest.raises(DataError, match=f"table is an? {kind} table"):
            open_table(data)


@pytest.mark.parametrize("pattern", ["", "*/*"])
def test_the_transactions_of_hive_are_refused(tmp_path, save, pattern):
    for folder in ("base_0000001", "delta_0000002_0000002_0000"):
        (tmp_path / folder).mkdir()
        save("y\n1\n", f"{folder}/000000_0")
    with pytest.raises(DataError, match="transactional Hive"):
        open_table(tmp_path / pattern)


def test_one_file_of_a_logged_table_is_read_with_a_note(lake, read):
    write_log(lake / "_delta_log/0.json")
    path = lake / "data/day=1/part-new.parquet"
    assert read(path, ["y"]) == {"y": [1]}
    assert "one file of a Delta Lake table" in open_table(path).notes[0]


def test_a_folder_that_is_merely_called_metadata_is_no_log(lake, read):
    write_log(lake / "metadata/columns.json")
    assert read(lake / "data", ["y"]) == {"y": [1, 99]}


def sink_batch(*names):
    entries = [{"path": f"hdfs://elsewhere/data/day=1/{name}", "action": "add"} for name in names]
    return "\n".join(["v1", *map(json.dumps, entries)])


@pytest.mark.parametrize("pattern", ["", "data/day=1", "**", "**/*.parquet"])
def test_a_spark_sink_gives_only_the_files_that_it_committed(lake, read, pattern):
    pl.DataFrame({"y": [2]}).write_parquet(lake / "data/day=1/part-next.parquet")
    write_log(lake / "_spark_metadata/8", sink_batch("part-old.parquet"))
    write_log(lake / "_spark_metadata/9.compact", sink_batch("part-new.parquet"))
    write_log(lake / "_spark_metadata/10", sink_batch("part-next.parquet"))
    assert read(lake / pattern, ["y"]) == {"y": [1, 2]}
    assert "part-old.parquet, which Spark" in open_table(lake / pattern).notes[0]


@pytest.mark.parametrize(("log", "cause"), [("v1", "not committed"), ('v1\n{"pa', "is damaged")])
def test_a_spark_sink_without_a_usable_file(lake, log, cause):
    write_log(lake / "_spark_metadata/0", log)
    with pytest.raises(DataError, match=cause):
        open_table(lake)


def test_a_folder_without_data(tmp_path):
    (tmp_path / "_SUCCESS").touch()
    with pytest.raises(DataError, match="no data files"):
        open_table(tmp_path)
