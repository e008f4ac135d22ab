"""Stata, SPSS and SAS files, Arrow files and streams, and JSON arrays."""

import json
import random
import sys

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from pasa_core import fit
from pasa_core.errors import DataError
from pasa_core.files import open_table

LABELS = {"size": {1: "small", 2: "large", 3: "huge"}, "mood": {1: "low", 5: "high"}}
SURVEY = {"size": ["large", "small", None, "huge"], "mood": [1, 3, 5, None]}


def test_spss_labels_and_missing_codes(tmp_path, read):
    frame = pd.DataFrame({"size": [2, 1, 9, 3], "mood": [1, 3, 5, -8]})
    missing = {"size": [9], "mood": [{"lo": -9, "hi": -1}]}
    path = tmp_path / "a"
    pyreadstat.write_sav(frame, path, variable_value_labels=LABELS, missing_ranges=missing)
    assert read(path) == SURVEY
    assert open_table(path).declared_levels("size") == ["small", "large", "huge"]
    assert read(path, {"size": "number"}) == {"size": [2, 1, None, 3]}
    assert read(path, ["size"], na=["3"]) == {"size": ["large", "small", None, None]}


def test_stata_labels_and_missing_codes(tmp_path, read):
    frame = pd.DataFrame({"size": [2, 1, "a", 3], "mood": [1, 3, 5, "z"]})
    labels = {**LABELS, "size": {**LABELS["size"], "a": "refused"}}
    missing = {"size": ["a"], "mood": ["z"]}
    path = tmp_path / "a"
    pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values=missing)
    assert read(path) == SURVEY


def test_two_codes_with_one_label_stay_apart(tmp_path, read):
    labels = {"g": {1: "other", 2: "other"}}
    pyreadstat.write_sav(pd.DataFrame({"g": [1, 2]}), tmp_path / "a", variable_value_labels=labels)
    assert read(tmp_path / "a") == {"g": ["other (1)", "other (2)"]}


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file(tmp_path, read, version):
    frame = pd.DataFrame({"x": [1.5, np.nan, -3], "g": ["a", "", "bb"]})
    pyreadstat.write_xport(frame, tmp_path / "a", file_format_version=version)
    assert read(tmp_path / "a") == {"x": [1.5, None, -3], "g": ["a", None, "bb"]}
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-70])
    with pytest.raises(DataError, match="truncated"):
        read(tmp_path / "a")


def test_feather_keeps_the_order_of_levels_and_long_integers(tmp_path, read):
    size = pd.Categorical(["L", None, "S"], ["S", "M", "L"], ordered=True)
    ids = [2**62 + 1, None, 7]
    pd.DataFrame({"size": size, "id": pd.array(ids, "Int64")}).to_feather(tmp_path / "a")
    assert read(tmp_path / "a") == {"size": ["L", None, "S"], "id": ids}
    assert open_table(tmp_path / "a").declared_levels("size") == ["S", "M", "L"]


@pytest.mark.parametrize("source", ["duckdb", "once"])
def test_an_arrow_stream_gets_its_further_passes(source):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=20_000), "g": rng.choice(["NA", "b"], 20_000)})
    frame["y"] = rng.poisson(np.exp(frame.x))
    table = pa.table(frame.sort_values("y"))
    data = duckdb.from_arrow(table) if source == "duckdb" else table.to_reader(500)
    result = fit("y ~ x + g", data, "poisson", sample_size=200)
    expected = smf.poisson("y ~ x + g", frame).fit(disp=0)
    assert result.passes > 1
    assert result.n == 20_000
    for term in ("x", "g[T.b]"):
        assert abs(result[term].estimate - expected.params[term]) < 0.05 * expected.bse[term]


def test_a_query_that_fails_is_explained():
    with pytest.raises(DataError, match="Could not convert string 'a'"):
        open_table(duckdb.sql("select cast(v as int) y from (values ('1'), ('a')) t(v)"))


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_split_outside_its_strings(save, read, small_passages, indent):
    rng = random.Random(0)
    texts = [
        "x" + "".join(rng.choices('\\\\"[]{},é\n', k=rng.randrange(30))) + "x" for _ in range(300)
    ]
    records = [{"n": n, "list": [1, [2]], "in": {"text": text}} for n, text in enumerate(texts)]
    path = save(json.dumps(records, indent=indent).encode("utf-8-sig"), "a")
    assert read(path, ["n", "in.text"]) == {"n": list(range(300)), "in.text": texts}


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [
        (b"\xd0\xcf\x11\xe0", "python_calamine", "excel"),
        (b"<stata_dta>", "polars_readstat", "stat"),
        (b"ARROW1", "pyarrow.ipc", "arrow"),
    ],
)
def test_a_missing_library_names_its_extra(save, monkeypatch, start, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"pip install 'pasa\[{extra}\]'"):
        open_table(save(start))
