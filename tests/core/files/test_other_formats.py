"""Arrow files and streams, and JSON arrays."""

import json
import random
import sys

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

from pasa_core import fit
from pasa_core.errors import DataError
from pasa_core.files import open_table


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


@pytest.mark.parametrize("source", ["relation", "table", "parquet"])
def test_a_column_of_intervals_matters_only_if_it_is_read(read, tmp_path, source):
    relation = duckdb.sql("select range as y, to_days(range) as took from range(3)")
    relation.to_parquet(str(tmp_path / "a"))
    data = {"relation": relation, "table": pa.table(relation), "parquet": tmp_path / "a"}[source]
    assert read(data, ["y"]) == {"y": [0, 1, 2]}
    with pytest.raises(DataError, match="'took'"):
        read(data, {"took": "number"})


def test_a_query_that_fails_is_explained():
    with pytest.raises(DataError, match="Could not convert string 'a'"):
        open_table(duckdb.sql("select cast(v as int) y from (values ('1'), ('a')) t(v)"))


@pytest.mark.parametrize("indent", [None, 2])
def test_a_json_array_is_split_outside_its_strings(save, read, small_chunks, indent):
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
        (b"<stata_dta>", "pyreadstat", "stat"),
        (b"ARROW1", "pyarrow.ipc", "arrow"),
    ],
)
def test_a_missing_library_names_its_extra(save, monkeypatch, start, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf"pip install 'pasa\[{extra}\]'"):
        open_table(save(start))
