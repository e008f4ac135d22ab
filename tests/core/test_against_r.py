"""Every family, link and kind of formula against R's glm. tests/fixtures/glm.R made the answers."""

import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pasa_core
from tests.support.processes import ROOT
from tests.support.reference import column

STORED = json.loads((ROOT / "tests/fixtures/glm.json").read_text())


def label(case):
    return f"{case['settings']['family']}-{case['settings']['link']}-{case['formula']}"


@pytest.mark.parametrize("layout", [{}, {"blocks": 3, "batch_size": 7}], ids=["tail", "cells"])
@pytest.mark.parametrize("case", STORED["cases"], ids=label)
def test_a_small_fit_is_rs(case, layout, paths, monkeypatch):
    # A linear model's batches are otherwise at least 256 rows long, which is more than these have.
    monkeypatch.setattr(pasa_core.Model, "rows_per_batch", property(lambda model: model.batch_size))
    data = pl.DataFrame(STORED["sets"][case["set"]], strict=False)
    result = pasa_core.fit(case["formula"], data, **case["settings"], **layout)
    robust = pasa_core.fit(case["formula"], data, **case["settings"], **layout, robust=True)
    grouped = data.with_columns(group=pl.int_range(1, pl.len() + 1) % 7)
    clustered = pasa_core.fit(
        case["formula"], grouped, **case["settings"], **layout, cluster="group"
    )

    assert [c.status == "aliased" for c in result.coefficients] == case["aliased"]
    assert len(result.warnings) == any(case["aliased"])
    kept = ~np.array(case["aliased"])
    for key in ("estimate", "std_error"):
        assert_allclose(column(result, key)[kept], case[key], rtol=1e-6, atol=1e-12, err_msg=key)
    assert_allclose(column(result, "p_value")[kept], case["p_value"], rtol=1e-4, atol=1e-300)
    assert_allclose(column(robust, "std_error")[kept], case["robust"], rtol=1e-6, atol=1e-6)
    assert_allclose(column(clustered, "std_error")[kept], case["clustered"], rtol=1e-6, atol=1e-6)
    for key in ("dispersion", "deviance", "null_deviance", "df_residual"):
        assert getattr(result, key) == pytest.approx(case[key], rel=1e-6), key
    for key in ("log_likelihood", "aic", "bic"):
        expected = case["likelihood"] and pytest.approx(case["likelihood"][key], rel=1e-7)
        assert getattr(result, key) == expected, key
    assert result.exact
    if not layout:
        assert paths == {"tail"}
    else:
        assert "cells" in paths
