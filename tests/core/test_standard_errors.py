"""A standard error is right, or says that it is not."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize

from pasa_core import Block, Model, combine, fit
from tests.support.reference import distance, error_ratio, glm

F = sm.families


def one_huge_count(rng, x):
    y = rng.poisson(np.exp(0.3 * x))
    y[2 * len(x) // 3] = 1_000_000
    return y


def heavy_tailed(rng, x):
    return np.floor(rng.pareto(1.1, len(x)) * np.exp(0.3 * x))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("counts", [one_huge_count, heavy_tailed])
def test_wild_counts_leave_the_dispersion_right(counts, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=120_000)
    data = pl.DataFrame({"x": x, "y": counts(rng, x)})
    reference = glm("y ~ x", data, F.Poisson(), scale="X2")
    assert error_ratio(fit("y ~ x", data, "quasipoisson"), reference) < 0.01
    robust = fit("y ~ x", data, "quasipoisson", robust=True)
    assert robust.dispersion == pytest.approx(reference.scale, rel=0.01)

    streamed = combine([Block(Model("y ~ x", "quasipoisson")).update(data)])
    off = abs(streamed.dispersion / reference.scale - 1)
    assert off < max(0.02, 4 * streamed.std_error_accuracy)


@pytest.mark.parametrize("seed", range(3))
def test_a_level_with_a_single_event(seed):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=100_000), rng.choice(["a", "b", "rare"], 100_000, p=[0.5, 0.45, 0.05])
    y = rng.binomial(1, np.where(g == "rare", 0, 1 / (1 + np.exp(1 - x))))
    y[rng.choice(np.flatnonzero(g == "rare"))] = 1
    data = pl.DataFrame({"x": x, "g": g, "y": y})
    reference = glm("y ~ x + C(g)", data)
    assert error_ratio(fit("y ~ x + C(g)", data, "binomial"), reference) < 0.005
    streamed = combine([Block(Model("y ~ x + C(g)", "binomial")).update(data)])
    assert error_ratio(streamed, reference) < max(0.001, 4 * streamed.std_error_accuracy)


def test_robust_errors_give_no_test_where_a_row_has_leverage_1():
    y = np.random.default_rng(0).normal(size=201)
    data = {"g": ["a"] * 100 + ["b"] * 100 + ["c"], "y": y}
    result = fit("y ~ g", data, robust=True)
    alone = result["g[T.c]"]
    assert alone.estimate == pytest.approx(y[200] - y[:100].mean())
    assert (alone.p_value, alone.ci, alone.anytime_ci) == (None, None, None)
    assert "no residual" in alone.note
    assert result.term_tests[0].p_value is None
    assert any("g[T.c]" in warning and "leverage 1" in warning for warning in result.warnings)
    assert result["g[T.b]"].p_value is not None
    assert result.predict({"g": ["b", "c"]})["lower"].is_null().to_list() == [False, True]
    assert fit("y ~ g", data)["g[T.c]"].p_value is not None


def test_a_perfect_fit_warns_and_a_constant_outcome_has_no_r_squared():
    a, b, z = np.random.default_rng(1).normal(size=(3, 200))
    data = {"a": a, "b": b, "z": z}
    (warning,) = fit("y ~ a + b + z", data | {"y": a + b}).warnings
    assert "perfect" in warning
    assert fit("y ~ a + b + z", data | {"y": a + b + 1e-5 * z[::-1]}).warnings == []
    constant = fit("y ~ a", data | {"y": np.full(200, 0.1)})
    assert (constant.r_squared, constant.adj_r_squared) == (None, None)
    assert "constant" in constant.warnings[0]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_steep_curve_with_one_mislabelled_row_is_not_separated(seed):
    x = np.random.default_rng(seed).normal(size=200_000)
    y = 1 * (x > 0)
    y[np.argmin(abs(x + 0.05))] = 1
    sign, near = (1 - 2 * y)[abs(x) < 0.1], x[abs(x) < 0.1]
    best = minimize(lambda b: np.logaddexp(0, sign * (b[0] + 1000 * b[1] * near)).sum(), [0, 1])
    result = fit("y ~ x", {"x": x, "y": y}, "binomial")
    assert result["x"].estimate == pytest.approx(1000 * best.x[1], rel=0.002)
    assert result.warnings == []


def test_separation_that_rests_on_a_sample_says_so_until_a_pass_confirms_it():
    x = np.random.default_rng(0).normal(size=100_000)
    data = {"x": x, "y": 1 * (x > 0)}
    once, confirmed = (
        fit("y ~ x", data, "binomial", passes=most, sample_size=1024) for most in (1, None)
    )
    assert once["x"].status == confirmed["x"].status == "separated"
    assert ["from a sample" in result.warnings[0] for result in (once, confirmed)] == [True, False]


@pytest.mark.parametrize("seed", range(12))
def test_an_identity_link_with_an_offset_does_not_stall_at_the_edge(seed):
    rng = np.random.default_rng(seed)
    x, shift = 4 * rng.random(300), rng.gamma(1, 3, 300)
    data = pl.DataFrame({"x": x, "shift": shift, "y": rng.poisson(0.3 + 2 * x + shift)})
    family = F.Poisson(F.links.Identity(), check_link=False)
    model = sm.GLM(data["y"].to_numpy(), sm.add_constant(x), family, offset=shift)
    best = minimize(
        lambda b: -model.loglike(b) if (b[0] + b[1] * x + shift).min() > 0 else np.inf,
        [0.3, 2],
        method="Nelder-Mead",
        options={"xatol": 1e-8, "fatol": 1e-10},
    )
    result = fit("y ~ x + offset(shift)", data, "poisson", link="identity")
    assert [c.estimate for c in result.coefficients] == pytest.approx(best.x, abs=1e-4)
    if (best.x[0] + best.x[1] * x + shift).min() > 1e-3:
        assert result.warnings == []


def test_tiny_gamma_outcomes_are_used():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    data = pl.DataFrame({"x": x, "y": rng.gamma(0.02, 50 * np.exp(0.3 * x))}).filter(
        pl.col("y") > 0
    )
    result = fit("y ~ x", data, "gamma", link="log")
    assert (result.n, result.skipped) == (len(data), {})
    assert data["y"].min() < 1e-100
    assert distance(result, glm("y ~ x", data, F.Gamma(F.links.Log()))) < 1e-4


def test_a_main_effect_inside_an_interaction_is_marked():
    rng = np.random.default_rng(0)
    data = {
        "g": rng.choice(list("abc"), 90),
        **dict(zip("xzy", rng.normal(size=(3, 90)), strict=True)),
    }
    result = fit("y ~ g * x + z", data)
    marked = {test.term for test in result.term_tests if test.note}
    assert marked == {"g", "x"}
    assert "inside g:x" in result.summary()
