"""Formulas as R users type them, against R. tests/fixtures/formulas.R made the answers."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from pasa_core import Block, Model, PasaError, Result, combine, fit, select
from pasa_core.data.columns import record_columns
from pasa_core.data.prepare import prepare
from tests.support.reference import column

R = json.loads((Path(__file__).parents[1] / "fixtures" / "formulas.json").read_text())
DATA, NEW = pl.DataFrame(R["data"], strict=False), pl.DataFrame(R["new"], strict=False)


def fitted(case):
    return fit(case["formula"], DATA, case["family"], weights=case["weights"])


def case_of(start):
    return next(case for case in R["cases"] if case["formula"].startswith(start))


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: case["formula"][:40])
def test_the_numbers_are_those_of_r_in_a_fit_a_saved_result_and_a_stream(case):
    result = fitted(case)
    assert (result.n, result.deviance) == (case["n"], pytest.approx(case["deviance"], rel=1e-6))
    # Where a spline meets a factor, the same columns may stand in another order.
    ours = sorted(zip(column(result, "estimate"), column(result, "std_error"), strict=True))
    assert_allclose(ours, sorted(zip(case["estimate"], case["std_error"], strict=True)), rtol=2e-6)

    saved = Result.from_dict(json.loads(json.dumps(result.to_dict())))
    predicted = saved.predict(NEW)["prediction"].to_numpy()
    if "(scale(" not in case["formula"]:  # Within a call, R scales new data by their own mean.
        assert_allclose(predicted, np.array(case["predicted"], float), rtol=1e-6)

    pasted = [note.split("models.toml: ")[1] for note in result.notes if "paste" in note]
    formula = tomllib.loads(pasted[0])["formula"] if pasted else result.model.parsed.for_stream()
    model = Model(formula, case["family"], weights=case["weights"], theta=result.model.theta)
    streamed = combine([Block(model).update(DATA.to_dicts())])
    assert_allclose(column(streamed, "estimate"), column(result, "estimate"), rtol=1e-6)


@pytest.mark.parametrize(
    "start", ["y ~ cut(x, breaks", "y ~ cut(x, c(1", "y ~ cut(x, c(-", "y ~ interaction(m"]
)
def test_levels_have_the_names_and_the_order_of_r(start):
    case = case_of(start)
    levels = [c.term.split("[T.")[1][:-1] for c in fitted(case).coefficients[1:]]
    pairs = zip(levels, case["names"][1:], strict=True)
    assert all(name.endswith(f"){level}") for level, name in pairs)


def test_a_spline_is_one_term_with_a_name_for_each_column():
    result = fit("y ~ ns(x, df=3) + z", DATA)
    assert [c.term for c in result.coefficients][1:4] == [f"ns(x, df=3)[{i}]" for i in range(3)]
    less = smf.ols("y ~ z", DATA.to_pandas()).fit()
    statistic = (less.ssr - result.deviance) / 3 / result.dispersion
    test = result.term_tests[0]
    assert (test.term, test.df, test.statistic) == ("ns(x, df=3)", 3, pytest.approx(statistic))


@pytest.mark.parametrize(
    "start", ["cbind(s, f)", "cbind(f, s) ~ z", "cbind(f, s) ~ gappy", "k ~ z", "k ~ ns"]
)
def test_the_aic_is_that_of_r(start):
    assert fitted(case_of(start)).aic == pytest.approx(case_of(start)["aic"], rel=1e-8)


def test_the_aic_of_weighted_trials_is_that_of_the_rows_in_the_fit():
    case, ids = case_of("cbind(f, s) ~ z"), pl.int_range(len(DATA))
    newer = DATA.with_columns(id=ids, day=pl.lit("2026-03-02"))
    older = DATA.with_columns(id=-1 - ids, day=pl.lit("2026-03-01"))
    settings = {"weights": "w", "unique": "id", "time": "day", "window": "1d", "step": "1d"}
    result = fit(case["formula"], pl.concat([older, newer, newer]), "binomial", **settings)
    assert result.aic == pytest.approx(case["aic"], rel=1e-8)

    streamed = combine([Block(Model(case["formula"], "binomial", weights="w")).update(DATA)])
    assert (streamed.deviance, streamed.aic) == (pytest.approx(case["deviance"]), None)


@pytest.mark.parametrize("case", R["on_bounds"], ids=lambda case: case["formula"])
def test_a_knot_on_a_bound_drops_the_column_that_r_drops(case):
    result = fit(case["formula"], DATA)
    assert_allclose(column(result, "estimate"), np.array(case["estimate"], float), rtol=1e-6)
    assert result.deviance == pytest.approx(case["deviance"])


@pytest.mark.parametrize(
    ("name", "reach", "divisor", "outcome"),
    [
        ("hundredths", 300, 1000, "I(100 * round(x, 2))"),
        ("tenths", 300, 100, "I(10 * round(x, 1))"),
        ("tens", 50, 1, "round(x, -1)"),
    ],
)
def test_halves_are_rounded_as_in_r(name, reach, divisor, outcome):
    records = [{"x": (10 * k + 5) / divisor} for k in range(-reach, reach + 1)]
    rows = prepare(Model(f"{outcome} ~ 1"), record_columns(records)).rows
    assert_allclose(rows.y, R["rounded"][name])


def test_constants_rest_on_the_rows_that_where_keeps():
    kept = fit("y ~ ns(x, 3) + scale(z)", DATA, where="g != 'a'")
    alone = fit("y ~ ns(x, 3) + scale(z)", DATA.filter(pl.col("g") != "a"))
    assert kept.model.formula == alone.model.formula


def test_selection_takes_a_spline_whole():
    chosen = select("y ~ z", DATA, candidates=["ns(x, 3)"], order=1).result
    assert [test.term for test in chosen.term_tests] == ["z", "ns(x, 3)"]


@pytest.mark.parametrize("term", ["bs(x, df=4)", "ns(x, knots=5)", "poly(x, 2)", "scale(x)"])
def test_a_stream_says_how_to_get_the_constants(term):
    with pytest.raises(PasaError, match="prints the formula to paste"):
        Block(Model(f"y ~ {term}"))


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("poly(m, 3)", "Lower the degree"),
        ("scale(x * 0)", "only one"),
        ("bs(x, knots=99)", "do not fall between"),
        ("ns(x, df=1000)", "from 1 to 200"),
        ("relevel(factor(m), 2)", "needs quotes"),
        ("as.numeric(factor(m))", "gives levels"),
        ("round(x, 0.5)", "whole number"),
        ("cut(x, seq(0, 50, -1))", "does not lead"),
        ("cut(x, seq(0, 50, 1e-300))", "too long"),
        ("cut(x, seq(0, max(x), 5))", "written out"),
    ],
)
def test_what_cannot_be_built_is_refused(term, words):
    with pytest.raises(PasaError, match=words):
        fit(f"y ~ {term}", DATA)


@pytest.mark.parametrize("start", ["k ~ z", "k ~ ns"])
def test_theta_is_that_of_glm_nb(start):
    result, case = fitted(case_of(start)), case_of(start)
    assert result.model.theta == pytest.approx(case["theta"], rel=1e-6)
    error = re.search(r"standard error of (\S+)", " ".join(result.notes))[1]
    assert float(error) == pytest.approx(case["theta_error"], rel=1e-3)


def test_theta_beyond_the_sample_and_in_a_window(paths):
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(size=20_000))
    size = np.tile([0.8, 9.0], 10_000)
    k = rng.negative_binomial(size, size / (size + np.exp(1 + x / 2)))
    data = pl.DataFrame({"x": x, "k": k, "day": np.tile(["2026-03-02", "2026-03-01"], 10_000)})
    settings = {"time": "day", "window": "1d", "step": "1d", "sample_size": 1024}
    result = fit("k ~ x", data, "negative_binomial", batch_size=1024, blocks=1, **settings)
    assert "folded" in paths
    right = smf.negativebinomial("k ~ x", data[::2].to_pandas()).fit(method="newton", disp=0)
    ours = [*column(result, "estimate"), 1 / result.model.theta]
    assert (np.abs(ours - right.params) < 0.03 * right.bse).all()


def test_counts_without_excess_variance_have_no_theta():
    result = fit("k ~ 1", {"k": [2, 3, 4, 3] * 10}, "negative_binomial")
    assert "Use the poisson" in result.warnings[-1]
    assert result["Intercept"].std_error == pytest.approx(120**-0.5, rel=1e-4)
    with pytest.raises(PasaError, match="without --theta"):
        Model("k ~ 1", "negative_binomial")
