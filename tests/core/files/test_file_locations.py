import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys
import tempfile
import threading
import zipfile

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from pasa_core.errors import DataError
from pasa_core.files import ReadOptions, open_table

EXPECTED = {"a": [1, 2], "b": ["x", "y"]}


def written(write, **settings):
    buffer = io.BytesIO()
    write(buffer, **settings)
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


CONTENTS = {
    "csv": b"a,b\n1,x\n2,y\n",
    "jsonl": b'{"a":1,"b":"x"}\n{"b":"y","a":2}\n',
    "parquet": written(pl.DataFrame(EXPECTED).write_parquet),
    "json array": b'[\n {"a": 1,\n "b": "x"},\n {"b": "y", "a": 2}\n]\n',
    "feather": written(pd.DataFrame(EXPECTED).to_feather),
    "arrow stream": written(pl.DataFrame(EXPECTED).write_ipc_stream),
    "excel": written(pd.DataFrame(EXPECTED).to_excel, index=False),
    "stata": written(pd.DataFrame(EXPECTED).to_stata, write_index=False, version=118),
    "old stata": written(pd.DataFrame(EXPECTED).to_stata, write_index=False, version=114),
}
PACKINGS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda content: bytes(pa.compress(content, "zstd")),
    "zip": lambda content: zipped({"data": content, "__MACOSX/._data": b"\0"}),
}


@pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)
@pytest.mark.parametrize("content", CONTENTS.values(), ids=CONTENTS)
def test_format_and_compression_are_told_by_content(save, read, content, pack):
    assert read(save(pack(content), "data")) == EXPECTED


def test_standard_input_is_read_twice_and_its_copy_removed(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CONTENTS["csv"])))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with open_table("-") as table:
        for _ in range(2):
            assert next(table.batches({"a": "number"}))["a"].to_list() == [1, 2]
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe(read, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[CONTENTS["csv"]], daemon=True).start()
    assert read(pipe) == EXPECTED


def test_files_may_differ_in_order_dialect_and_format(save, read, tmp_path):
    save("a,b\n0.5,\n", "1.csv")
    save("B;A\nw;1,5\n", "2.csv")
    save("a,b\n", "3.csv")
    save(CONTENTS["parquet"], "4.parquet")
    assert read(str(tmp_path / "*")) == {"a": [0.5, 1.5, 1, 2], "b": [None, "w", "x", "y"]}
    progress = []
    list(open_table(str(tmp_path / "*")).batches({"a": "number"}, progress.append))
    assert progress == sorted(progress)
    assert 0 < progress[0] < progress[-1] == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (gzip.compress(CONTENTS["csv"])[:-9], "truncated"),
        (CONTENTS["parquet"][:-20], "truncated"),
        (CONTENTS["jsonl"][:-4], "line 2.*truncated"),
        (zipped({"a.csv": "a\n1\n"})[:-30], "truncated"),
        (zipped({"[Content_Types].xml": ""}), "Excel"),
        (zipped({"a.csv": "", "b.csv": ""}), "holds 2 data files"),
        (bytes(range(256)), "binary"),
        (b'[{"a": 1}, 2]', "record 2.*array of objects"),
        (b'[{"a": 1}, {"a": 2}', "truncated"),
        (bz2.compress(CONTENTS["csv"])[:-9] + b"damaged!!", "damaged"),
        (lzma.compress(CONTENTS["csv"])[:-9], "truncated"),
        (bytes(pa.compress(CONTENTS["csv"], "zstd"))[:-3], "truncated"),
        (CONTENTS["feather"][:-20], "truncated"),
        (CONTENTS["arrow stream"][:-8], "truncated"),
        (CONTENTS["stata"][:-60], "truncated"),
        (CONTENTS["excel"][:-60], "truncated"),
    ],
    ids=range(17),
)
def test_an_unreadable_file_gets_a_plain_message(save, read, content, message):
    with pytest.raises(DataError, match=message):
        read(save(content, "data"))


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("no.csv", "does not exist"),
        ("no*.csv", "No file matches"),
        ("x://a", "URL"),
    ],
)
def test_a_wrong_location(location, message):
    with pytest.raises(DataError, match=message):
        open_table(location)


@pytest.mark.parametrize("content", CONTENTS.values(), ids=CONTENTS)
def test_a_misspelt_column_gets_the_nearest_name(save, read, content):
    with pytest.raises(DataError, match=r"no column 'bb'\. Did you mean 'b'"):
        read(save(content, "data"), ["bb"])


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("format", "xls"),
        ("delimiter", "::"),
        ("decimal", ";"),
        ("encoding", "?"),
        ("skip_rows", -1),
    ],
)
def test_a_bad_option_names_its_flag(option, value):
    with pytest.raises(DataError, match="--" + option.replace("_", "-")):
        ReadOptions(**{option: value})


def test_the_options_import_no_numerical_library():
    code = (
        "import sys; from pasa_core.files import ReadOptions; "
        "sys.exit(bool({'numpy', 'polars'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
