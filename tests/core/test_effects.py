"""Effects against R's marginaleffects, whose answers tests/fixtures/effects.R made, and against
averages of statsmodels' predictions where the data are too many to store."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import pasa_core
from pasa_core import Block, Model, PasaError, Result, combine
from tests.support.processes import ROOT

STORED = json.loads((ROOT / "tests/fixtures/effects.json").read_text())
SMALL = pl.DataFrame(STORED["data"], strict=False)
FOLDED = {"blocks": 2, "batch_size": 50, "sample_size": 60}


def label(case):
    return "-".join([case["formula"], *map(str, case["settings"].values())])


@pytest.mark.parametrize("case", STORED["cases"], ids=label)
def test_effects_are_those_of_marginaleffects(case):
    result = pasa_core.fit(case["formula"], SMALL, **case["settings"])
    assert [e.variable for e in result.effects] == [e["variable"] for e in case["effects"]]
    for effect, expected in zip(result.effects, case["effects"], strict=True):
        found = {
            "difference": effect.difference.estimate,
            "difference_se": effect.difference.std_error,
        }
        if ratio := effect.ratio:
            found |= {"mean": effect.mean, "reference_mean": effect.reference_mean}
            found["log_ratio"] = np.log(ratio.estimate)
            found["log_ratio_se"] = ratio.std_error / ratio.estimate
        numbers = {key: value for key, value in expected.items() if key != "variable"}
        assert found == pytest.approx(numbers, rel=1e-4, abs=1e-8)
    assert Result.from_dict(json.loads(json.dumps(result.to_dict()))).effects == result.effects


@pytest.mark.parametrize(
    "case", [c for c in STORED["cases"] if c["settings"]["link"] == "identity"][1:5], ids=label
)
def test_a_linear_models_sums_or_another_pass_give_them_exactly(case):
    result = pasa_core.fit(case["formula"], SMALL, **case["settings"], **FOLDED | {"blocks": 1})
    for effect, expected in zip(result.effects, case["effects"], strict=True):
        assert effect.difference.estimate == pytest.approx(expected["difference"], rel=1e-5)
        assert effect.difference.std_error == pytest.approx(expected["difference_se"], rel=1e-4)
        assert effect.mean == pytest.approx(expected.get("mean"))
    assert result.passes == (2 if "log" in case["formula"] else 1)


def test_a_ratios_interval_is_made_on_the_log_scale():
    case = STORED["cases"][0]
    result = pasa_core.fit(case["formula"], SMALL, **case["settings"], level=0.9)
    ratio, expected = result.effects[0].ratio, case["effects"][0]
    normal = stats.norm(expected["log_ratio"], expected["log_ratio_se"])
    assert_allclose(ratio.ci, np.exp(normal.interval(0.9)), rtol=1e-5)
    assert ratio.p_value == pytest.approx(2 * min(normal.cdf(0), normal.sf(0)), rel=1e-4)
    low, high = (f"{limit - 1:+.1%}" for limit in ratio.ci)
    lift = f"{np.exp(expected['log_ratio']) - 1:.1%}"
    words = f"With arm b, hit is {lift} higher than with a (90% interval {low} to {high}; at any"
    assert words in result.summary()


@pytest.mark.parametrize(
    "settings", [{}, {"robust": True}, {"cluster": "user"}, {"cluster": "I(user % 9)"}], ids=str
)
def test_a_linear_effect_is_its_coefficient_in_every_interval(settings):
    result = pasa_core.fit("size ~ arm + x", SMALL, effects=["arm", "x"], anytime_n=400, **settings)
    for effect, coefficient in zip(result.effects, result.coefficients[1:], strict=True):
        for key, value in vars(effect.difference).items():
            expected = getattr(coefficient, key)
            assert value == (expected and pytest.approx(expected, rel=1e-7)), key


@pytest.fixture(scope="module")
def ordered():
    rng, n = np.random.default_rng(0), 150_000
    x, arm = np.sort(rng.normal(50, 10, n)), rng.choice(["a", "b"], n)
    z, t = rng.lognormal(size=n), rng.uniform(0.5, 2, n)
    eta = 0.04 * (x - 50) * (1 + 0.5 * (arm == "b")) + 0.3 * (arm == "b") + 0.3 * np.log(z) - 1
    hit, count = rng.binomial(1, special.expit(eta)), rng.poisson(t * np.exp(eta))
    w = rng.integers(1, 4, n)
    return pd.DataFrame({"x": x, "arm": arm, "z": z, "t": t, "w": w, "hit": hit, "count": count})


@pytest.mark.parametrize(
    ("outcome", "family", "link"),
    [("hit", "binomial", "logit"), ("hit", "binomial", "cloglog"), ("count", "poisson", "log")],
)
def test_one_pass_over_ordered_data(ordered, outcome, family, link):
    d, formula = ordered, f"{outcome} ~ C(arm) * x + np.log(z)"
    links = {"logit": "Logit", "cloglog": "CLogLog", "log": "Log"}
    theirs = getattr(sm.families, family.title())(getattr(sm.families.links, links[link])())
    offset = np.log(d.t) * (family == "poisson")
    fit = smf.glm(formula, d, family=theirs, var_weights=d.w, offset=offset).fit(tol=1e-10)

    def average(beta, b=1.0 * (d.arm == "b"), x=d.x, z=d.z):
        eta = beta[0] + beta[1] * b + (beta[2] + beta[3] * b) * x + beta[4] * np.log(z) + offset
        return np.average(theirs.link.inverse(eta.to_numpy()), weights=d.w)

    def slope(beta, name, step):
        above, below = (average(beta, **{name: d[name] + h}) for h in (step, -step))
        return (above - below) / (2 * step)

    def expected(of):
        gradient = sm.tools.numdiff.approx_fprime(fit.params.to_numpy(), of, 1e-6).ravel()
        return of(fit.params.to_numpy()), np.sqrt(gradient @ fit.cov_params() @ gradient)

    formula += " + offset(log(t))" * (family == "poisson")
    settings = {"link": link, "weights": "w", "effects": ["arm", "z", "x"], "passes": 1}
    settings["blocks"] = 3  # Four would hold all these rows exactly.
    arm, z, x = pasa_core.fit(formula, d, family, **settings).effects
    for found, (value, error) in (
        (arm.difference, expected(lambda beta: average(beta, 1) - average(beta, 0))),
        (x.difference, expected(lambda beta: slope(beta, "x", 1e-3))),
        (arm.ratio, expected(lambda beta: average(beta, 1) / average(beta, 0))),
    ):
        assert 0 < found.approx_error < 0.05 * error
        assert found.estimate == pytest.approx(value, abs=0.05 * error)
        assert found.std_error == pytest.approx(error, rel=0.02)
    value, error = expected(lambda beta: average(beta, 1))
    assert arm.mean == pytest.approx(value, abs=0.05 * error)
    # The slope of log(z) rests on the few rows near 0, so the sample may miss, and must say so.
    value, error = expected(lambda beta: slope(beta, "z", 1e-5))
    assert z.difference.estimate == pytest.approx(value, abs=3 * z.difference.approx_error)
    settled = pasa_core.fit(formula, d, family, **settings | {"passes": None}).effects[1]
    assert settled.difference.estimate == pytest.approx(value, abs=0.05 * error)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "layout", [{}, FOLDED | {"passes": 1, "sample_size": 400}], ids=["at hand", "folded"]
)
@pytest.mark.parametrize("order", ["abc", "bca", "cab"])
@pytest.mark.parametrize("lacking", ["u", "v"])
def test_an_empty_cell_takes_only_its_own_levels_mean(family, layout, order, lacking, paths):
    data = SMALL.filter((pl.col("arm") != "b") | (pl.col("g") != lacking))
    if layout:  # More distinct rows than the cells can hold.
        data = pl.concat(data.with_columns(pl.col("x") + k / 1000) for k in range(30))
    settings = {"effects": ["arm"], "level_order": {"arm": list(order)}, **layout}
    effects = pasa_core.fit("count ~ arm * g + x", data, family, **settings).effects
    assert bool(paths & {"folded", "least squares"}) == bool(layout)
    means = {order[0]: effects[0].reference_mean} | {e.level: e.mean for e in effects}
    theirs = getattr(sm.families, family.title())()
    fit = smf.glm("count ~ arm * g + x", data.to_pandas(), family=theirs).fit()
    for level in "ac":
        expected = fit.predict(data.to_pandas().assign(arm=level)).mean()
        assert means[level] == pytest.approx(expected, rel=0.01 if layout else 1e-6)
    assert means["b"] is None
    for effect in effects:
        lacks = "b" in (effect.level, effect.reference)
        assert (effect.difference is None, "empty cell" in effect.text) == (lacks, lacks)


def test_rows_separated_by_another_variable_keep_their_outcome():
    data = SMALL.with_columns(g=pl.when(pl.col("user") < 6).then(pl.lit("rare")).otherwise("g"))
    data = data.with_columns(hit=pl.col("hit") * (pl.col("g") != "rare"))
    rest = data.filter(pl.col("g") != "rare")
    found, part = (
        pasa_core.fit("hit ~ arm + g + x", each, "binomial", effects=["arm", "x", "g"]).effects
        for each in (data, rest)
    )
    for whole, own in zip(found[:3], part[:3], strict=True):
        scaled = np.multiply(own.difference.ci, len(rest) / len(data))
        assert_allclose(whole.difference.ci, scaled, rtol=1e-6)
    for effect in found[3:]:
        assert (effect.reference_mean, effect.difference.estimate) == (0, effect.mean)
        assert "rare has had no events" in effect.note


def test_a_level_in_too_few_clusters_has_an_estimate_and_no_interval():
    data = SMALL.with_columns(
        arm=pl.when(pl.col("user") == 1).then(pl.lit("z")).otherwise("arm"),
        g=pl.when(pl.col("user") == 2).then(pl.lit("z")).otherwise("g"),
    )
    b, _, z = pasa_core.fit(
        "count ~ arm + g", data, "poisson", cluster="user", effects="arm"
    ).effects
    assert b.difference.ci and b.ratio.ci and b.note is None
    assert (z.difference.ci, z.ratio.ci, z.ratio.p_value) == (None, None, None)
    assert z.ratio.estimate > 0 and "too few clusters" in z.text


def test_a_window_averages_over_its_own_rows():
    data = SMALL.with_columns(ts=1_790_035_200 + pl.int_range(pl.len()) // 100 * 86_400)
    windowed = pasa_core.fit(
        "hit ~ arm * x", data, "binomial", effects="arm", time="ts", window="2d"
    )
    plain = pasa_core.fit("hit ~ arm * x", data[200:], "binomial", effects="arm")
    assert windowed.effects[0].ratio.ci == pytest.approx(plain.effects[0].ratio.ci)
    assert windowed.effects[0].ratio.anytime_ci is None


def test_only_a_raw_value_that_must_be_stored_enters_the_fingerprint():
    model = Model("hit ~ C(arm) * x + I(x^2) + log(z)", "binomial", batch_size=50)
    block = Block(model)
    block.update(SMALL)
    asking = replace(model, effects=["arm", "x"])
    found = combine([Block.from_bytes(block.to_bytes(), asking)]).effects
    expected = pasa_core.fit(model.formula, SMALL, "binomial", effects=["arm", "x"]).effects
    assert [e.difference.estimate for e in found] == pytest.approx(
        [e.difference.estimate for e in expected]
    )
    carrying = replace(model, effects=["z"])
    assert asking.fingerprint == model.fingerprint != carrying.fingerprint
    block = Block(carrying)
    block.update(SMALL)
    (slope,) = combine([Block.from_bytes(block.to_bytes(), carrying)]).effects
    (expected,) = pasa_core.fit(model.formula, SMALL, "binomial", effects="z").effects
    assert slope.difference.ci == pytest.approx(expected.difference.ci)


@pytest.mark.parametrize(
    ("formula", "name", "reason"),
    [
        ("size ~ x:z", "x", "keeps no sample"),
        ("size ~ x + (x > 20)", "x", "cannot set anew"),
        ("size ~ C(arm) + I(x * (arm == 'b'))", "C(arm)", "cannot set anew"),
        ("size ~ I(x * (arm == 'b'))", "x", "reads text"),
        ("size ~ sqrt(hit)", "hit", "no slope at hit = 0"),
        ("size ~ (x > 0)", "x", "Only one level"),
    ],
)
def test_an_effect_that_cannot_be_had_says_why(formula, name, reason):
    block = Block(Model(formula, effects=[name], batch_size=50))
    block.update(SMALL)
    (effect,) = combine([block]).effects
    assert effect.difference is None and reason in effect.note


@pytest.mark.parametrize("layout", [{}, FOLDED | {"blocks": 1}], ids=["at hand", "sums"])
def test_the_slope_of_a_collinear_variable_is_not_given(layout, paths):
    data = SMALL.with_columns(twice=2 * pl.col("x"))
    result = pasa_core.fit("size ~ x + twice + z", data, effects=["x", "twice", "z"], **layout)
    assert [e.difference is None for e in result.effects] == [True, True, False]
    assert ("least squares" in paths) == bool(layout)


def test_the_variable_must_be_a_predictor_and_select_reports_it():
    with pytest.raises(PasaError, match="Did you mean 'arm'"):
        Model("y ~ C(arm)", effects=["arn"])
    found = pasa_core.select("size ~ arm + log(z)", SMALL, effects=["z"], order=1).result
    assert found.effects[0].difference.estimate * found["log(z)"].estimate > 0
