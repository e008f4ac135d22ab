"""Hypothesis tests, ratios and the notebook's views of a result, against statsmodels."""

import json
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pasa_core
from pasa_core import PasaError, Result
from tests.support.processes import ROOT

DATA = pd.DataFrame(json.loads((ROOT / "tests/fixtures/effects.json").read_text())["data"])
TERMS = "arm * x + I(x ** 2)"


@pytest.fixture(scope="module", params=["gaussian", "binomial", "robust", "cluster"])
def fits(request):
    formula = f"{'size' if request.param == 'gaussian' else 'hit'} ~ {TERMS}"
    if request.param == "gaussian":
        return pasa_core.fit(formula, DATA), smf.ols(formula, DATA).fit()
    own, theirs = {
        "binomial": ({}, {}),
        "robust": ({"robust": True}, {"cov_type": "HC0"}),
        "cluster": (
            {"cluster": "user"},
            {"cov_type": "cluster", "cov_kwds": {"groups": DATA.user}, "use_t": True},
        ),
    }[request.param]
    fit = smf.glm(formula, DATA, family=sm.families.Binomial()).fit(tol=1e-12, **theirs)
    saved = pasa_core.fit(formula, DATA, "binomial", **own).to_dict()
    return Result.from_dict(json.loads(json.dumps(saved))), fit


@pytest.mark.parametrize(
    "text",
    [
        "arm[T.b] = arm[T.c]",
        "2*(x - arm[T.b]:x)/4 = -0.1 + I(x ** 2)",
        "Intercept + 20 * x",
        "x=.5",
    ],
)
def test_one_hypothesis_is_statsmodels_t_test(fits, text):
    result, fit = fits
    found, expected = result.test(text), fit.t_test(text)
    assert_allclose([found.estimate], expected.effect, rtol=1e-6)
    assert_allclose(found.std_error, expected.sd, rtol=1e-6)
    assert_allclose(found.statistic, expected.statistic**2, rtol=1e-5)
    df = result.clusters and found.df_denominator  # It may be fewer than statsmodels' G − 1.
    p_value = 2 * stats.t.sf(abs(expected.statistic), df) if df else expected.pvalue
    assert_allclose(found.p_value, p_value, rtol=1e-5)
    if not df or df == 79:
        assert_allclose(found.ci, expected.conf_int()[0], rtol=1e-5)


@pytest.mark.parametrize(
    "texts",
    [
        ["arm[T.b]:x = 0", "arm[T.c]:x = 0.01"],
        "arm[T.b]:x = 0, arm[T.c]:x == 0.01",
        "arm[T.b]:x = arm[T.c]:x - 0.01 = 0, 2 * arm[T.b]:x",
    ],
)
def test_several_are_statsmodels_wald_test(fits, texts):
    result, fit = fits
    found = result.test(texts)
    expected = fit.wald_test("arm[T.b]:x = 0, arm[T.c]:x = 0.01", scalar=True)
    assert (found.df, found.estimate, found.distribution) == (2, None, expected.distribution)
    if result.clusters:  # Hotelling's form, as in the test of a term.
        df = found.df_denominator
        assert found.statistic == pytest.approx(expected.statistic * df / (df + 1), rel=1e-5)
    else:
        expected = (expected.statistic, expected.pvalue)
        assert (found.statistic, found.p_value) == pytest.approx(expected, rel=1e-5)
    term = next(test for test in result.term_tests if test.term == "arm:x")
    assert result.test("arm[T.b]:x, arm[T.c]:x").p_value == pytest.approx(term.p_value)


def test_units_do_not_make_one_hypothesis_follow_from_another():
    result = pasa_core.fit("size ~ I(1e12 * x) + z", DATA)
    name = result.coefficients[1].term
    found = result.test(f"{name} = 0, 1e12 * {name} + z = 0")
    assert (found.df, found.statistic) == (
        2,
        pytest.approx(smf.ols("size ~ x + z", DATA).fit().fvalue),
    )


def test_what_cannot_be_tested_says_why():
    data = DATA.assign(arm=DATA.arm.where(DATA.user > 1, "z"), twice=2 * DATA.x)
    result = pasa_core.fit("size ~ arm + x + twice", data, cluster="user")
    rare, aliased = result.test("arm[T.z] = arm[T.b]"), result.test("twice = 0")
    assert (rare.p_value, rare.ci, aliased.p_value, aliased.estimate) == (None,) * 4
    assert rare.estimate and "too few clusters" in rare.note and "aliased" in aliased.note


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("arm[T.B] = 0", r"no coefficient 'arm\[T.B\]'. Did you mean"),
        ("x2 = 0", "no coefficient 'x2'"),
        ("__import__('os').getcwd()", "no coefficient"),
        ("x * x = 1", "not linear"),
        ("1 / x", "not linear"),
        ("x / 0", "divides by 0"),
        ("x - x = 1", "no coefficient is left"),
        ("x * 1e-200", "no coefficient is left"),
        ("x = 0, x = 1", "contradict"),
        ("x 2", "operator is missing"),
        ("(x", "not closed"),
        ("x > 0", "no coefficient '>'"),
        ("", "is missing"),
        ("(" * 5000 + "x", "nests"),
        ("x," * 1001 + "x", "over 1,000"),
        ("x+" * 30_000, "characters"),
        ([], "text, or a list"),
        ([1], "text, or a list"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_hypothesis_is_refused(text, message):
    with pytest.raises(PasaError, match=message):
        pasa_core.fit("size ~ arm + x", DATA).test(text)


def test_names_may_hold_operators_or_be_numbers():
    data = DATA.assign(arm=DATA.arm.replace({"b": "b = 1, (c"})).rename(columns={"x": "2"})
    result = pasa_core.fit("size ~ arm + `2`", data)
    assert result.test("arm[T.b = 1, (c] = 0").p_value == pytest.approx(result.pvalues.iloc[1])
    assert result.test("2.0 * `2`").estimate == pytest.approx(2 * result["2"].estimate)
    with pytest.raises(PasaError, match="both a coefficient and a number"):
        result.test("2 = 0")


def test_statsmodels_names():
    result, fit = pasa_core.fit(f"size ~ {TERMS}", DATA), smf.ols(f"size ~ {TERMS}", DATA).fit()
    for name in ("params", "bse", "pvalues"):
        pd.testing.assert_series_equal(getattr(result, name), getattr(fit, name), check_like=True)
    for alpha in ([], [0.2]):
        expected = fit.conf_int(*alpha)
        pd.testing.assert_frame_equal(result.conf_int(*alpha), expected, check_like=True)
    assert result.to_frame().loc["x", "upper"] == pytest.approx(fit.conf_int().loc["x", 1])


def test_without_pandas(monkeypatch):
    result = pasa_core.fit("size ~ x + I(2 * x)", DATA)
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert result.params["x"] == result["x"].estimate and np.isnan(result.bse["I(2 * x)"])
    assert result.conf_int()["x"] == result["x"].ci
    assert result.to_frame()["estimate"].to_list() == [c.estimate for c in result.coefficients]


def test_odds_ratios():
    fit = smf.glm("hit ~ x", DATA, family=sm.families.Binomial()).fit()
    lines = pasa_core.fit("hit ~ x", DATA, "binomial").summary(exponentiate=True).splitlines()
    shown = next(line for line in lines if line.startswith("x ")).split()[1:6]
    ratio, limits = np.exp(fit.params["x"]), np.exp(fit.conf_int().loc["x"])
    expected = [ratio, ratio * fit.bse["x"], *limits, fit.tvalues["x"]]
    assert_allclose(list(map(float, shown)), expected, rtol=1e-3)
    assert any("Odds ratio" in line for line in lines)


def test_users_text_stays_text_in_a_notebook():
    level, tags, texts = "<img src=x onerror=alert(1)>", set(), []
    data = DATA.assign(arm=DATA.arm.replace({"b": level}))
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(pasa_core.fit("size ~ arm * I(x < z)", data, effects="arm")._repr_html_())
    assert tags == {"div", "table", "thead", "tbody", "tr", "th", "td"}
    assert f"arm = {level}" in texts
