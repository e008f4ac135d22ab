"""Tests, intervals, predictions and saved results, against statsmodels and SciPy."""

import json

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from pasa_core import Block, Model, PasaError, Result, combine, fit
from tests.support.reference import column, distance, glm

LATE = "late ~ C(origin) + hour + distance"


@pytest.fixture(scope="module")
def data(flights):
    return flights.drop_nulls()[::100]


@pytest.fixture(scope="module")
def late(data):
    return fit(LATE, data, "binomial", level=0.9), glm(LATE, data)


def test_z_intervals_covariance_and_wald_tests(late):
    result, reference = late
    terms = list(reference.params.index)
    order = [[c.term for c in result.coefficients].index(term) for term in terms]
    assert_allclose(column(result, "ci", terms), reference.conf_int(0.1), rtol=1e-6)
    assert_allclose(column(result, "statistic", terms), reference.tvalues, rtol=1e-6)
    assert_allclose(result.covariance[np.ix_(order, order)], reference.cov_params(), rtol=1e-6)
    table = reference.wald_test_terms(scalar=True).table
    for test in result.term_tests:
        expected = table.loc[test.term, ["statistic", "pvalue", "df_constraint"]]
        assert_allclose([test.statistic, test.p_value, test.df], expected.astype(float), rtol=1e-5)
    assert len(result.term_tests) == 3


def test_t_intervals_r_squared_and_f_tests(data):
    formula, few = "arr_delay ~ C(origin) + hour", data[:40]
    result, reference = fit(formula, few), smf.ols(formula, few.to_pandas()).fit()
    assert_allclose(column(result, "ci", reference.params.index), reference.conf_int())
    assert_allclose(
        [result.r_squared, result.adj_r_squared], [reference.rsquared, reference.rsquared_adj]
    )
    anova = sm.stats.anova_lm(reference, typ=2).loc["C(origin)"]
    assert_allclose(
        [result.term_tests[0].statistic, result.term_tests[0].p_value], anova[["F", "PR(>F)"]]
    )
    assert "Pr(>|t|)" in result.summary()


def test_the_anytime_interval_is_where_the_mixture_reaches_one_over_alpha(late):
    result, _ = late
    c, ratio = result["hour"], result.n / (100_000 / 8.2)
    z = (c.anytime_ci[1] - c.estimate) / c.std_error
    assert stats.norm.pdf(z, scale=np.sqrt(1 + ratio)) / stats.norm.pdf(z) == pytest.approx(10)


def test_the_anytime_t_interval_tends_to_the_normal_one(flights):
    result = fit("arr_delay ~ hour", flights)
    c, n, g = result["hour"], result.n, 100_000 / 8.2
    expected = np.sqrt((g + n) / n * np.log((g + n) / (g * 0.05**2)))
    assert (c.anytime_ci[1] - c.estimate) / c.std_error == pytest.approx(expected, rel=1e-4)


def test_intervals_allow_for_the_approximation(flights):
    c = fit(LATE, flights, "binomial", passes=1, sample_size=64)["hour"]
    assert c.approx_error > 0.01 * c.std_error
    assert c.ci[1] - c.estimate == pytest.approx(1.959964 * np.hypot(c.std_error, c.approx_error))


def test_own_estimates_and_the_test_of_agreement(data):
    model, parts = Model("arr_delay ~ hour + C(origin)"), data.partition_by("origin")
    result = combine([Block(model, k).update(part) for k, part in enumerate(parts)], by_block=True)
    for own, part in zip(result.blocks, parts, strict=True):
        slope = next(c for c in own.coefficients if c.term == "hour")
        expected = smf.ols("arr_delay ~ hour", part.to_pandas()).fit()
        assert_allclose(
            [slope.estimate, slope.std_error], [expected.params["hour"], expected.bse["hour"]]
        )
        # A block without the reference level cannot say what the intercept is.
        assert len(own.coefficients) == (2 if part["origin"][0] == "EWR" else 1)
    pooled, apart = (
        smf.ols(f"arr_delay ~ hour {op} origin", data.to_pandas()).fit() for op in "+*"
    )
    statistic, df = (pooled.ssr - apart.ssr) / pooled.scale, pooled.df_resid - apart.df_resid
    assert result.agreement.df == df
    assert result.agreement.statistic == pytest.approx(statistic)
    assert result.agreement.p_value == pytest.approx(stats.chi2.sf(statistic, df))


def test_a_text_outcome(data, late):
    worded = data.with_columns(late=pl.col("late").replace_strict({0: "punctual", 1: "tardy"}))
    result = fit(LATE, worded, "binomial")
    assert distance(result, late[1]) < 1e-6
    assert "'tardy' is 1" in result.summary()
    with pytest.raises(PasaError, match="exactly two values"):
        fit("origin ~ hour", data, "binomial")
    yes_no = [{"y": word} for word in ("Yes", "no", "no", True, "no", "maybe")]
    streamed = combine([Block(Model("y ~ 1", "binomial")).update(yes_no)])
    assert (streamed["Intercept"].estimate, streamed.skipped) == (
        pytest.approx(np.log(2 / 3)),
        {"not_a_number": 1},
    )


@pytest.mark.parametrize(
    "convert", [pl.DataFrame.to_pandas, pl.DataFrame.to_arrow, pl.DataFrame.lazy]
)
def test_every_kind_of_table(data, late, convert):
    assert fit(LATE, convert(data), "binomial", level=0.9).to_dict() == late[0].to_dict()


def test_predictions_survive_saving(data, late, tmp_path):
    result, reference = late
    result.save(tmp_path / "late.json")
    loaded, new = Result.load(tmp_path / "late.json"), data.drop("late")[:50].to_pandas()
    assert loaded.to_dict() == json.loads(json.dumps(result.to_dict()))
    expected = reference.get_prediction(new).summary_frame(alpha=0.2)
    found = loaded.predict(new, level=0.8)[["prediction", "lower", "upper"]]
    assert_allclose(found, expected[["mean", "mean_ci_lower", "mean_ci_upper"]], rtol=1e-6)


def test_predictions_with_an_offset_and_a_decreasing_link(data):
    data = data.with_columns(minutes=pl.col("arr_delay") + 100, shift=pl.col("month") / 1e4)
    result = fit("minutes ~ hour + offset(shift)", data, "gamma")
    reference = glm("minutes ~ hour", data, sm.families.Gamma(), offset=data["shift"].to_numpy())
    found = result.predict(data)
    assert_allclose(found["prediction"], reference.fittedvalues, rtol=1e-6)
    assert (found["lower"] < found["prediction"]).all() and (
        found["prediction"] < found["upper"]
    ).all()


def test_what_cannot_be_predicted_says_why():
    cells = [
        ("a", "u", 0),
        ("a", "u", 1),
        ("a", "v", 0),
        ("a", "v", 1),
        ("a", "v", 1),
        ("b", "u", 1),
    ]
    result = fit("y ~ g * h", pl.DataFrame(cells, ["g", "h", "y"], orient="row"), "binomial")
    found = result.predict({"g": ["a", "b", "b", "zz", None], "h": ["v", "u", "v", "u", "u"]})
    assert found["prediction"].to_list() == [pytest.approx(2 / 3), None, None, None, None]
    words = ["separation", "no such combination", "'zz' was never seen", "g: missing"]
    assert all(word in note for word, note in zip(words, found["note"][1:], strict=True))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 4}, "Upgrade"),
        ({"format": None}, "not a PASA result"),
        ({"n": "many"}, "damaged"),
        ({"covariance": [[1]]}, "damaged"),
    ],
)
def test_a_result_that_cannot_be_opened(late, change, words):
    with pytest.raises(PasaError, match=words):
        Result.from_dict(late[0].to_dict() | change)
