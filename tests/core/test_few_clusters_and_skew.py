"""Tests that few clusters or few large values support. The references are refits and formulas."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

from pasa_core import Block, Model, Result, combine, fit
from pasa_core.data.coding import make_coding
from pasa_core.support.contrasts import DenseContrasts
from tests.support.processes import ROOT
from tests.support.reference import clustered

GAUSSIAN = sm.families.Gaussian()


def placebo(sizes, arms, seed=0):
    """Each cluster has an arm and a shock, and nothing has an effect."""
    rng = np.random.default_rng(seed)
    c = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.normal(0, 0.5, len(sizes))[c] + rng.normal(size=len(c))
    columns = {"c": c, "arm": np.array(list(arms))[c], "x": rng.normal(size=len(c)), "y": y}
    return pl.DataFrame(columns).sample(fraction=1, shuffle=True, seed=seed)


def error_behind(coefficient):
    """The standard error that its interval was made with."""
    return (coefficient.ci[1] - coefficient.estimate) / stats.t.ppf(0.975, coefficient.df)


def leave_one_out_error(data):
    """Of arm b's coefficient, by really refitting without each cluster."""
    design = np.c_[np.ones(len(data)), (data["arm"] == "b").to_numpy(), data["x"]]
    y, c = data["y"].to_numpy(), data["c"].to_numpy()
    whole = np.linalg.lstsq(design, y)[0][1]
    refits = [np.linalg.lstsq(design[c != g], y[c != g])[0][1] for g in np.unique(c)]
    return np.sqrt(np.sum((np.array(refits) - whole) ** 2))


UNEQUAL = {
    "two huge": ([2000] * 2 + [5] * 48, "b" * 2 + "a" * 48, 1),
    "three equal": ([40] * 50, "b" * 3 + "a" * 47, 2.3),
    "one huge of five": ([2000] + [5] * 49, "b" * 5 + "a" * 45, 1),
}


@pytest.mark.parametrize(("sizes", "arms", "df"), UNEQUAL.values(), ids=UNEQUAL)
def test_few_or_unequal_clusters_get_the_jackknife(sizes, arms, df):
    data = placebo(sizes, arms)
    result = fit("y ~ arm + x", data, cluster="c")
    arm = result["arm[T.b]"]
    reference = clustered("y ~ arm + x", data, data["c"], GAUSSIAN)
    assert arm.std_error == pytest.approx(reference.bse["arm[T.b]"])
    assert error_behind(arm) == pytest.approx(leave_one_out_error(data), rel=0.02)
    assert arm.df == pytest.approx(df, rel=0.15)
    assert any("widened" in warning and "arm[T.b]" in warning for warning in result.warnings)
    assert np.ptp(result.conf_int(0.1).loc["arm[T.b]"]) / 2 == pytest.approx(
        stats.t.ppf(0.95, arm.df) * error_behind(arm)
    )


def test_one_pass_finds_the_jackknife_from_its_sample():
    data = placebo([20_000] + [300] * 49, "b" * 5 + "a" * 45)
    model = Model("y ~ C(arm) + x", cluster="c", sample_size=1024, batch_size=1024)
    block = Block(model).update(data)
    assert block._state.summaries[0].sample.drawn().threshold > 0
    arm = combine([block])["C(arm)[T.b]"]
    assert error_behind(arm) == pytest.approx(leave_one_out_error(data), rel=0.25)
    assert arm.df == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("count", [30, 60])
def test_a_balanced_design_keeps_the_usual_test(count, seed):
    data = placebo([30] * count, "ab" * (count // 2), seed)
    result = fit("y ~ arm + x", data, cluster="c", anytime_n=len(data))
    reference = clustered("y ~ arm + x", data, data["c"], GAUSSIAN)
    for term in ("arm[T.b]", "x"):
        assert result[term].p_value == pytest.approx(
            2 * stats.t.sf(abs(reference.tvalues[term]), count - 1)
        )
        assert result[term].anytime_ci is not None
    assert result.warnings == []


@pytest.mark.parametrize("count", [6, 10, 16])
def test_a_few_equal_clusters_get_the_t_test_of_their_means(count):
    data = placebo([30] * count, "ab" * (count // 2))
    means = data.group_by("c", "arm").agg(pl.col("y").mean())
    reference = stats.ttest_ind(*(means.filter(arm=arm)["y"] for arm in "ba"))
    limits = fit("y ~ arm", data, cluster="c")["arm[T.b]"].ci
    assert limits == pytest.approx(reference.confidence_interval(), abs=0.003)


@pytest.mark.parametrize("huge", [2000, 100_000])
def test_one_treated_cluster_has_no_test_however_large(huge):
    result = fit("y ~ arm", placebo([huge] + [5] * 49, "b" + "a" * 49), cluster="c", effects="arm")
    assert result["arm[T.b]"].p_value is result.effects[0].difference.p_value is None
    assert result.test("arm[T.b] = 0").p_value is result.term_tests[0].p_value is None
    assert result.predict({"arm": ["a", "b"]})["lower"].is_null().to_list() == [False, True]


def test_fixed_effects_of_the_clusters_leave_only_the_slope_tested():
    data = placebo([10] * 40, "a" * 40)
    result = fit("y ~ x + C(c)", data, cluster="c")
    assert result["x"].p_value is not None
    assert result.test("C(c)[T.3] = C(c)[T.4]").p_value is None
    assert result.predict({"c": [7], "x": [0.0]})["lower"][0] is None


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_no_answer_depends_on_the_reference_level(family, tmp_path):
    data = placebo([700, 900, 300, 500, 40] + [8] * 60, "bbccc" + "a" * 30 + "d" * 30)
    data = data.with_columns(y=(pl.col("y") > 0).cast(pl.Float64))
    answers = []
    for reference in "abc":
        factor = f"C(arm, ref='{reference}')"
        fit(f"y ~ {factor} + x", data, family, cluster="c").save(tmp_path / "saved")
        result = Result.load(tmp_path / "saved")
        a, b, c = ("0" if level == reference else f"{factor}[T.{level}]" for level in "abc")
        predicted = result.predict({"arm": [*"abcd"], "x": [0.5] * 4})
        tests = [result.test(text).p_value for text in (f"{b} = {c}", [f"{a} = {b}", f"{b} = {c}"])]
        answers.append([*tests, result.term_tests[0].p_value, *predicted["lower"]])
        if reference == "b":
            assert result[c].p_value == pytest.approx(tests[0])
    assert answers[1] == pytest.approx(answers[0]) and answers[2] == pytest.approx(answers[0])


def test_a_lone_row_as_the_reference_blocks_no_other_robust_test():
    data = placebo([1] + [50] * 4, "abcbc")
    result = fit("y ~ arm", data, robust=True)
    direct = fit("y ~ C(arm, ref='b')", data, robust=True)["C(arm, ref='b')[T.c]"]
    assert result["arm[T.c]"].p_value is None
    assert result.test("arm[T.b] = arm[T.c]").p_value == pytest.approx(direct.p_value)
    assert result.predict({"arm": [*"abc"]})["lower"].is_null().to_list() == [True, False, False]


@pytest.mark.parametrize("terms", ["arm", "arm + x"])
def test_a_heavy_row_warns_under_robust_errors(terms):
    data = placebo([1] * 200, "ab" * 100).with_columns(w=1 + 399 * (pl.col("c") == 1))
    model = Model(f"y ~ C({terms[:3]}){terms[3:]}", weights="w", robust=True, batch_size=50)
    result = Result.from_dict(combine([Block(model).update(data)]).to_dict())
    assert "high leverage" in result.warnings[0] and "arm" in result.warnings[0]
    assert "high leverage" in result.test("C(arm)[T.b] = 0").note
    notes = result.predict({"arm": ["a", "b"], "x": [0.0, 0.0]})["note"]
    assert [bool(note) for note in notes] == [False, True]
    assert fit(f"y ~ {terms}", data, robust=True).warnings == []


def test_a_row_of_many_trials_is_a_large_cluster():
    trials, rng = np.array([2000] + [20] * 49), np.random.default_rng(0)
    hits = rng.binomial(trials, rng.beta(5, 5, 50))
    data = {"s": hits, "f": trials - hits, "t": np.arange(50) % 2, "id": np.arange(50)}
    assert fit("cbind(s, f) ~ t", data, "binomial", cluster="id")["t"].df < 2


def test_a_few_clusters_with_huge_counts_warn():
    rng, c = np.random.default_rng(0), np.repeat(np.arange(40), 20)
    normal_scores = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    for spread, warns in ((1.5, True), (0.2, False)):
        y = rng.poisson(np.exp(1 + spread * normal_scores)[c])
        result = fit("y ~ t", {"y": y, "t": c % 2, "c": c}, "poisson", cluster="c")
        assert any("skewed" in warning for warning in result.warnings) == warns


def test_clusters_that_the_sample_lacks_do_no_harm():
    data = placebo([8] * 1000, "ab" * 500)
    model = Model("y ~ C(arm) + x", cluster="c", sample_size=256, batch_size=1000)
    result = combine([Block(model).update(data)])
    assert result["C(arm)[T.b]"].df == 999
    assert not any("skewed" in warning for warning in result.warnings)


def test_many_small_groups_are_widened_though_too_many_to_list():
    arms = np.repeat([f"g{k}" for k in range(120)], 3)
    result = fit("y ~ arm", placebo([6] * 360, arms), cluster="c")
    assert len(result._fitted.support.jackknife.leverages) < 240
    # Three clusters against three have 4 degrees of freedom. The bound may only lower that.
    assert all(1.5 < c.df < 4.01 for c in result.coefficients[1:])


def test_a_result_of_format_2_still_tests_and_predicts(tmp_path):
    old = Result.load(ROOT / "tests/fixtures/format-2/window.json")
    old.save(tmp_path / "again")
    for result in (old, Result.load(tmp_path / "again")):
        assert result.test("hour = 0").p_value == pytest.approx(result["hour"].p_value)
        lower = result.predict({"origin": ["JFK", "EWR"], "hour": [9, 9]})["lower"].to_list()
        assert lower == [None, pytest.approx(0.016452264)]  # as the release that saved it gives


def revenue(share, seed=0, n=20_000):
    rng = np.random.default_rng(seed)
    y = (rng.random(n) < 0.02) * np.exp(1.5 * rng.normal(size=n))
    arm = np.where(np.arange(n) < share * n, "b", "a")
    data = pl.DataFrame({"y": y, "arm": arm, "x": rng.normal(size=n), "user": np.arange(n)})
    return data.sample(fraction=1, shuffle=True, seed=seed)


@pytest.mark.parametrize("terms", ["C(arm)", "C(arm) + x"], ids=["in cells", "folded"])
def test_an_estimates_skewness(terms):
    data = revenue(0.05)
    model = Model(f"y ~ {terms}", robust=True, sample_size=2048, batch_size=1000)
    blocks = [Block(model, k).update(data[k::2]) for k in range(2)]
    result = combine(Block.from_bytes(block.to_bytes(), model) for block in blocks)
    assert (blocks[0]._state.summaries[0].sums is None) == (terms == "C(arm)")
    reference = sm.OLS.from_formula(f"y ~ {terms}", data.to_pandas()).fit()
    weights = np.linalg.pinv(reference.model.exog)[1]
    expected = stats.skew(reference.resid) * (weights**3).sum() / (weights**2).sum() ** 1.5
    known = result.predictor
    contrast = DenseContrasts(make_coding(known.layout, known.levels, known.centre).report[1:2])
    assert result._fitted.support.skewness.of(contrast)[0] == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("errors", [{"robust": True}, {"cluster": "user"}], ids=str)
def test_a_small_skewed_arm_warns_and_its_anytime_interval_pools_the_variance(errors):
    data = revenue(0.05)
    result = fit("y ~ arm", data, effects="arm", **errors)
    plain = fit("y ~ arm", data)["arm[T.b]"]
    arm = result["arm[T.b]"]
    assert arm.std_error < 0.8 * plain.std_error
    assert arm.anytime_ci == pytest.approx(plain.anytime_ci, rel=0.01)
    assert arm.ci[1] - arm.estimate == pytest.approx(1.96 * arm.std_error, rel=0.01)
    assert "skewed" in result.warnings[0] and "skewed" in result.effects[0].text
    assert "skewed" in result.test("arm[T.b] = 0").note
    assert "skewed" in result.predict({"arm": ["b"]})["note"][0]


@pytest.mark.parametrize("seed", range(5))
def test_equal_arms_get_no_warning_of_skew(seed):
    result = fit("y ~ arm", revenue(0.5, seed), robust=True, effects="arm")
    assert (result.warnings, result.effects[0].note) == ([], None)


def test_a_ratio_of_skewed_means_warns_if_it_alone_is_significant():
    a = np.r_[np.ones(200), np.zeros(4800)]
    b = np.r_[np.full(200, 1.5), np.zeros(4799), 200]  # It has one very large purchase.
    data = {"y": np.r_[a, b], "arm": np.repeat(["a", "b"], 5000)}
    result = fit("y ~ arm", data, robust=True, effects="arm")
    (effect,) = result.effects
    assert effect.ratio.p_value < 0.05 < effect.difference.p_value
    assert "skewed" in effect.note and "effect of arm b" in result.warnings[0]
