"""Effects with a stray arm, an arm with no events, or an outcome that a ratio does not suit."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from pasa_core import Block, Model, combine, fit


def conversions(**arms):
    """Each arm is its events and its records."""
    y = np.concatenate([np.arange(n) < events for events, n in arms.values()])
    arm = np.repeat(list(arms), [n for _, n in arms.values()])
    return pl.DataFrame({"arm": arm, "y": y * 1.0}).sample(fraction=1, shuffle=True, seed=0)


def by_level(result):
    return {effect.level: effect for effect in result.effects}


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize("stray", [(0, 1), (1, 1), (20, 90)], ids=str)
def test_a_rare_level_does_not_become_the_reference(family, stray):
    data = conversions(a=(3000, 15_000), b=(2100, 15_000), QA=stray)
    effects = by_level(combine([Block(Model("y ~ C(arm)", family, effects="arm")).update(data)]))
    assert {effect.reference for effect in effects.values()} == {"a"}
    assert effects["b"].ratio.estimate == pytest.approx(0.7)
    assert effects["b"].ratio.anytime_ci[1] < 1
    assert "too rare" in effects["QA"].note


def test_a_pinned_reference_and_a_small_holdout_stay():
    data = conversions(a=(3000, 15_000), b=(2100, 15_000), QA=(3, 10))
    assert fit("y ~ C(arm, ref='QA')", data, effects="arm").effects[0].reference == "QA"
    holdout = conversions(control=(20, 100), new=(5000, 30_000))
    assert fit("y ~ arm", holdout, effects="arm").effects[0].reference == "control"
    holdout = conversions(a=(20, 130), b=(2000, 15_000), c=(2000, 15_000))
    assert fit("y ~ arm", holdout, effects="arm").effects[0].reference == "a"


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("records", [400, 1200])
def test_an_arm_with_no_events_has_the_exact_conditional_limits(family, records):
    (effect,) = fit(
        "y ~ arm", conversions(a=(30, 400), b=(0, records)), family, effects="arm"
    ).effects
    assert (effect.mean, effect.ratio.estimate) == (0, 0)
    assert effect.difference.estimate == pytest.approx(-0.075)
    # As R's poisson.test(c(0, 30), c(records, 400)) has it, by the binomial share of the events.
    share = stats.binomtest(0, 30).proportion_ci().high
    assert effect.ratio.ci == pytest.approx((0, share / (1 - share) * 400 / records), rel=1e-5)
    assert effect.ratio.p_value == pytest.approx(2 * (400 / (400 + records)) ** 30, rel=1e-4)
    assert effect.ratio.ci[1] < effect.ratio.anytime_ci[1] < 1
    low, high = effect.difference.ci
    assert (
        effect.difference.anytime_ci[0] < low < -0.075 < high < effect.difference.anytime_ci[1] < 0
    )
    assert "100.0% lower" in effect.text


@pytest.mark.parametrize(
    ("outcome", "family", "settings"),
    [
        ("y", "binomial", {"weights": "w", "robust": True}),
        ("I(y / 100)", "poisson", {"robust": True}),
        ("I(y * 100)", "quasipoisson", {}),
        ("y", "quasibinomial", {}),
    ],
)
def test_no_events_mean_the_same_in_any_unit(outcome, family, settings):
    data = conversions(a=(30, 400), b=(0, 400)).with_columns(w=1 / 800)
    (effect,) = fit(f"{outcome} ~ arm", data, family, effects="arm", **settings).effects
    share = stats.binomtest(0, 30).proportion_ci().high
    assert effect.ratio.ci[1] == pytest.approx(share / (1 - share), rel=0.1)


def test_a_level_with_little_exposure_is_rare():
    totals = {"arm": ["QA", "a", "b"], "s": [1, 30, 20], "t": [1, 400, 400]}
    result = fit("s ~ arm + offset(log(t))", totals, "poisson", effects="arm")
    assert by_level(result)["b"].ratio.estimate == pytest.approx(2 / 3)


def test_a_reference_with_no_events_and_an_arm_with_nothing_else():
    def effect_of(**arms):
        return fit("y ~ arm", conversions(**arms), "binomial", effects="arm").effects[0]

    harm = effect_of(a=(30, 400), b=(0, 400)).difference
    for gain in (effect_of(a=(0, 400), b=(30, 400)), effect_of(a=(370, 400), b=(400, 400))):
        assert gain.difference.ci == pytest.approx((-harm.ci[1], -harm.ci[0]))
        assert gain.ratio is None
    neither = effect_of(a=(0, 400), b=(0, 400))
    assert (neither.difference.estimate, neither.difference.ci) == (0, None)


def test_no_events_are_no_alarm_where_few_were_due():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=4000), rng.normal(-4, 1, 200)]
    y = (rng.random(4200) < np.exp(-3 + x) / (1 + np.exp(-3 + x))) * (np.arange(4200) < 4000)
    data = pl.DataFrame({"arm": ["a"] * 4000 + ["b"] * 200, "x": x, "y": y * 1.0})
    (effect,) = fit("y ~ arm + x", data, "binomial", effects="arm").effects
    assert effect.ratio.p_value > 0.5 and effect.difference.ci[1] > 0

    data = conversions(a=(300, 4000), b=(0, 400)).with_row_index("user")
    data = data.with_columns(user=pl.when(arm="b").then(999).otherwise(pl.col("user") % 100))
    (effect,) = fit("y ~ arm", data, "binomial", effects="arm", cluster="user").effects
    assert effect.ratio.p_value > 0.5


def test_an_arm_with_no_events_among_folded_rows():
    data = conversions(a=(600, 30_000), b=(0, 10_000))
    data = data.with_columns(x=np.random.default_rng(0).normal(size=len(data)))
    model = Model("y ~ C(arm) + x", "binomial", effects="arm", sample_size=1024, batch_size=1024)
    result = combine([Block(model).update(data)])
    share = stats.binomtest(0, 600).proportion_ci().high
    assert not result.exact
    assert result.effects[0].ratio.ci[1] == pytest.approx(3 * share / (1 - share), rel=0.3)


def test_a_linear_model_has_a_ratio_for_an_arm_with_no_events():
    data = conversions(a=(300, 4000), b=(0, 4000))
    for robust in (False, True):
        (effect,) = fit("y ~ arm", data, effects="arm", robust=robust).effects
        assert effect.ratio.estimate == pytest.approx(0, abs=1e-9)
        share = stats.binomtest(0, 300).proportion_ci().high
        assert share / (1 - share) < effect.ratio.ci[1] < effect.ratio.anytime_ci[1] < 1


def test_a_difference_with_few_events_is_no_surer_than_the_ratio():
    data = conversions(a=(500, 100_000), b=(2, 2000))
    result = fit("y ~ arm", data, "binomial", effects="arm")
    (effect,) = result.effects
    assert effect.ratio.anytime_ci[1] > 1 and effect.difference.anytime_ci[1] > 0
    result = fit("y ~ arm", conversions(a=(500, 100_000), b=(2, 1200)), "binomial", effects="arm")
    assert result.effects[0].difference.p_value < 0.05 < result.effects[0].ratio.p_value
    assert "effect of arm b" in result.warnings[0]


@pytest.fixture(scope="module")
def spending():
    rng = np.random.default_rng(0)
    arm = np.tile(["a", "b"], 1000)
    spend = np.exp(3 + 0.4 * (arm == "b") + 0.5 * rng.normal(size=2000))
    return pl.DataFrame({"arm": arm, "spend": spend, "treated": (arm == "b") * 1.0})


@pytest.mark.parametrize(
    "outcome",
    ["log(spend)", "log10(spend)", "log2(100 * spend)", "np.log(spend)", "log(spend, base=10)"],
)
def test_the_lift_of_a_logged_outcome_is_of_geometric_means(spending, outcome):
    a, b = (np.log(spending.filter(arm=arm)["spend"].to_numpy()) for arm in "ab")
    (effect,) = fit(f"{outcome} ~ arm", spending, effects="arm").effects
    assert effect.ratio.estimate == pytest.approx(np.exp(b.mean() - a.mean()))
    assert effect.ratio.ci == pytest.approx(np.exp(stats.ttest_ind(b, a).confidence_interval()))
    assert "log" not in effect.text.split(" is ")[0] and "geometric" in effect.text


@pytest.mark.parametrize(
    ("outcome", "has_ratio"),
    [
        *[(text, False) for text in ("log1p(spend)", "log(spend + 1)", "sqrt(spend)")],
        *[(text, False) for text in ("I(100 * log(spend))", "I(spend**2)", "I(spend - 22.7)")],
        *[(text, True) for text in ("pmin(spend, 50)", "I(log(spend) > 3)", "I(spend / 100)")],
    ],
)
def test_a_ratio_is_given_only_on_the_outcomes_own_scale(spending, outcome, has_ratio):
    (effect,) = fit(f"{outcome} ~ arm", spending, effects="arm").effects
    assert (effect.ratio is not None, effect.note is None) == (has_ratio, has_ratio)
    assert effect.difference.ci[0] > 0


def test_a_step_has_no_slope(spending):
    for term in ("ifelse(treated == 1, 1, 0)", "floor(treated + 0.5)"):
        (effect,) = fit(f"spend ~ {term}", spending, effects="treated").effects
        assert effect.difference is None and "no slope" in effect.note
    formula = "treated ~ spend + ifelse(spend > 30, 1, 0)"
    result = fit(formula, spending, effects="spend")
    assert result.effects[0].difference.estimate == pytest.approx(result["spend"].estimate)
    assert "leaves out any jumps" in result.effects[0].note
