"""Ordinary hard cases, on small data and on data well beyond the sample."""

import json

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from pasa_core import Block, Model, PasaError, combine, fit
from tests.support.reference import column, distance, error_ratio, glm

POISSON, GAUSSIAN = sm.families.Poisson(), sm.families.Gaussian()
# The rows, the settings, and the distance from the reference that is allowed, in standard errors.
LAYOUTS = {
    "tail": (600, {}, 1e-6),
    "cells": (600, {"batch_size": 50, "blocks": 3}, 1e-6),
    "folded": (3000, {"batch_size": 50, "sample_size": 128, "blocks": 3}, 0.08),
    "sampled": (60_000, {"batch_size": 1024, "sample_size": 1024, "blocks": 4}, 0.08),
}


@pytest.fixture(params=LAYOUTS)
def layout(request, paths):
    """One of the layouts. After the test, its rows must have gone the way that it names."""
    yield LAYOUTS[request.param]
    if request.param == "tail":
        assert paths == {"tail"}
    elif request.param == "cells":
        assert paths - {"tail"} in ({"cells"}, {"least squares"})
    else:
        assert paths & {"folded", "least squares"}


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    return pl.DataFrame(
        {
            "x": x,
            "z": z,
            "g": rng.choice(["a", "b", "c"], n),
            "y": rng.binomial(1, expit(0.3 + 0.8 * x - 0.5 * z)),
            "count": rng.poisson(np.exp(0.2 + 0.4 * x)),
            "amount": 1 + 2 * x - z + rng.normal(size=n),
            "u": rng.random(n),
        }
    )


def statuses(result, status):
    json.dumps(result.to_dict(), allow_nan=False)
    terms = [c.term for c in result.coefficients if c.status == status]
    assert all(any(term in warning for warning in result.warnings) for term in terms)
    assert all(result[term].estimate is None for term in terms)
    return terms


def check(result, reference, allowed):
    assert distance(result, reference) < allowed
    assert error_ratio(result, reference) < min(allowed, 0.01)


@pytest.mark.parametrize("share", [0.01, 0.3])
@pytest.mark.parametrize(
    ("outcome", "family", "value"), [("y", "binomial", 1), ("count", "poisson", 0)]
)
@pytest.mark.parametrize("term", ["g[T.rare]", "flag"])
def test_a_separated_group_leaves_the_others_right(layout, share, outcome, family, value, term):
    n, settings, allowed = layout
    inside = pl.col("u") < share
    data = simulate(n).with_columns(
        pl.when(inside).then(value).otherwise(outcome).alias(outcome),
        flag=inside.cast(pl.Int8),
        g=pl.when(inside & (term != "flag")).then(pl.lit("rare")).otherwise("g"),
    )
    rest = f"{outcome} ~ x + z + g"
    result = fit(rest + " + flag" * (term == "flag"), data, family, **settings)
    assert statuses(result, "separated") == [term]
    reference = glm(rest, data.filter(~inside), POISSON if family == "poisson" else None)
    check(result, reference, allowed)
    assert result.deviance == pytest.approx(reference.deviance, rel=max(allowed / 100, 1e-6))


def test_a_separated_reference_level_takes_its_contrasts_with_it(layout):
    n, settings, allowed = layout
    data = simulate(n).with_columns(y=pl.when(pl.col("g") == "a").then(0).otherwise("y"))
    result = fit("y ~ x + g", data, "binomial", **settings)
    assert statuses(result, "separated") == ["Intercept", "g[T.b]", "g[T.c]"]
    reference = glm("y ~ x + g", data.filter(pl.col("g") != "a"))
    assert abs(result["x"].estimate - reference.params["x"]) < allowed * reference.bse["x"]


def test_complete_separation_by_two_variables(layout):
    n, settings, _ = layout
    data = simulate(n).with_columns(y=pl.col("x") + pl.col("z") > 0.2)
    result = fit("y ~ x + z", data, "binomial", **settings)
    assert statuses(result, "separated") == ["Intercept", "x", "z"]


def test_one_exception_in_a_level_is_not_separation(layout):
    n, settings, allowed = layout
    data = simulate(n).with_columns(y=pl.when(pl.col("g") == "c").then(1).otherwise("y"))
    data = pl.concat(
        [
            data[: n // 2],
            data[:1].with_columns(g=pl.lit("c"), y=pl.lit(0, pl.Int64)),
            data[n // 2 :],
        ]
    )
    result = fit("y ~ x + g", data, "binomial", **settings)
    assert statuses(result, "separated") == []
    assert distance(result, glm("y ~ x + g", data)) < allowed


def test_a_single_outcome_throughout(layout):
    n, settings, _ = layout
    result = fit("y ~ x", simulate(n).with_columns(y=1), "binomial", **settings)
    assert statuses(result, "separated") == ["Intercept", "x"]


def test_aliased_columns(layout):
    n, settings, allowed = layout
    data = simulate(n).with_columns(
        copy=pl.col("x") * 3 + 1, constant=0.1, is_b=(pl.col("g") == "b").cast(pl.Int8)
    )
    result = fit("y ~ x + copy + constant + g + is_b + z", data, "binomial", **settings)
    assert statuses(result, "aliased") == ["copy", "constant", "is_b"]
    check(result, glm("y ~ x + g + z", data), allowed)


@pytest.mark.parametrize(
    ("outcome", "family"), [("y", None), ("count", POISSON), ("amount", GAUSSIAN)]
)
def test_a_file_sorted_by_its_outcome(layout, outcome, family):
    n, settings, allowed = layout
    data, name = (
        simulate(n).sort(outcome),
        {"y": "binomial", "count": "poisson"}.get(outcome, "gaussian"),
    )
    result = fit(f"{outcome} ~ x + z + g", data, name, robust=True, **settings)
    check(result, glm(f"{outcome} ~ x + z + g", data, family, cov_type="HC0"), allowed)
    assert result.warnings == []


def test_one_pass_over_sorted_data_says_how_far_off_it_is(paths):
    data = simulate(200_000).sort("y")
    result = fit("y ~ x + z", data, "binomial", passes=1, sample_size=256, blocks=2)
    reference = glm("y ~ x + z", data)
    assert result.passes == 1
    assert "folded" in paths
    assert any("approx_error" in warning for warning in result.warnings)
    off = np.abs(column(result, "estimate") - reference.params)
    assert (off < 4 * column(result, "approx_error")).all()


def test_a_column_that_is_zero_and_then_varies(layout):
    n, settings, allowed = layout
    data = simulate(n).with_columns(late=pl.col("z") * (pl.int_range(n) > 0.8 * n) * 1e4)
    check(fit("y ~ x + late", data, "binomial", **settings), glm("y ~ x + late", data), allowed)


@pytest.mark.parametrize("base", [-4.0, 15.0], ids=["nearly all zero", "millions"])
def test_extreme_counts(layout, base):
    n, settings, allowed = layout
    data = simulate(n)
    data = data.with_columns(count=np.random.default_rng(1).poisson(np.exp(base + 0.5 * data["x"])))
    result = fit("count ~ x + z", data, "poisson", **settings)
    reference = glm("count ~ x + z", data, POISSON)
    check(result, reference, allowed)
    assert result.deviance == pytest.approx(reference.deviance, rel=max(allowed / 100, 1e-6))


@pytest.mark.parametrize(
    ("outcome", "family", "name"), [("y", None, "binomial"), ("amount", GAUSSIAN, "gaussian")]
)
def test_huge_offsets_and_scales(layout, outcome, family, name):
    n, settings, allowed = layout
    data = simulate(n).with_columns(i=pl.int_range(n), single=pl.col("u").cast(pl.Float32))
    awkward = data.with_columns(pl.col("i") + 1e9, pl.col("x") * 1e-6, pl.col("z") * 1e6)
    result = fit(f"{outcome} ~ i + x + z + single", awkward, name, **settings)
    reference = glm(f"{outcome} ~ i + x + z + single", data.cast({"single": pl.Float64}), family)
    scale = np.array([1, 1e-6, 1e6, 1])
    off = (column(result, "estimate")[1:] * scale - reference.params[1:]) / reference.bse[1:]
    assert np.abs(off).max() < allowed
    assert_allclose(
        column(result, "std_error")[1:] * scale, reference.bse[1:], rtol=min(allowed, 0.01)
    )
    assert result.warnings == []
    predicted = result.predict(awkward[:5])["prediction"]
    assert_allclose(predicted, reference.fittedvalues[:5], atol=allowed / 10)


@pytest.mark.parametrize("outlier", [1e6, 1e40])
def test_one_wild_predictor_gives_a_right_answer_or_a_warning(layout, outlier):
    n, settings, allowed = layout
    data = simulate(n).with_columns(
        x=pl.when(pl.int_range(n) == n // 2).then(outlier).otherwise("x")
    )
    data = data.with_columns(count=pl.when(pl.col("x") == outlier).then(3).otherwise("count"))
    result = fit("count ~ x + z", data, "poisson", **settings)
    reference = glm("count ~ x + z", data.with_columns(pl.col("x") / outlier), POISSON)
    assert (
        abs(result["x"].estimate * outlier - reference.params["x"]) < allowed * reference.bse["x"]
    )


def test_bad_weights_and_outcomes_are_counted():
    good = simulate(300).with_columns(w=pl.col("u") + 0.5)
    bad = [
        good[:3].with_columns(w=0.0),
        good[:2].with_columns(w=-1.0),
        good[:4].with_columns(count=pl.lit(-1, pl.Int64)),
    ]
    result = fit("count ~ x", pl.concat([*bad, good]), "poisson", weights="w")
    assert result.skipped == {"negative_weight": 2, "outcome_out_of_range": 4, "zero_weight": 3}
    assert any("outcome_out_of_range (count)" in warning for warning in result.warnings)
    check(result, glm("count ~ x", good, POISSON, var_weights=good["w"].to_numpy()), 1e-6)


def test_fewer_rows_than_columns():
    data = {"y": [1.0, 4.0], "a": [0.0, 1.0], "b": [5.0, 2.0]}
    result = fit("y ~ a + b", data)
    assert statuses(result, "aliased") == ["b"]
    assert_allclose([result["Intercept"].estimate, result["a"].estimate], [1, 3])
    assert (result["a"].std_error, result.dispersion) == (None, None)


def test_empty_blocks_add_nothing():
    model, data = Model("y ~ x + C(g)", "binomial"), simulate(300)
    assert combine([Block(model)]).coefficients == []
    check(
        combine([Block(model, 0).update(data[:0]), Block(model, 1).update(data)]),
        glm(model.formula, data),
        1e-6,
    )


def test_no_usable_row_is_an_error_that_says_why():
    with pytest.raises(PasaError, match="outcome_out_of_range"):
        fit("amount ~ x", simulate(50).with_columns(amount=-1.0), "gamma")


def test_a_fit_at_the_edge_of_its_link_warns():
    data = {"x": [0, 0, 0, 1, 1, 2, 2, 3, 3], "y": [0, 0, 0, 0, 1, 3, 2, 7, 6]}
    result = fit("y ~ x", data, "poisson", link="identity")
    assert any("edge of" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("family", "link", "edge", "error"),
    [
        ("poisson", "identity", 0, np.sqrt(0.5 / 4)),
        ("binomial", "identity", 0, np.sqrt(0.25 / 4)),
        ("binomial", "log", 1, np.sqrt(0.5 / 0.5 / 4)),
        ("gaussian", "log", 0, np.sqrt(1.75 / 9 / 4) / 0.5),
    ],
)
def test_a_level_at_the_edge_of_its_link_leaves_the_other_errors_right(family, link, edge, error):
    """The intercept is the link of level a's mean, whose standard error has a closed form."""
    data = {"g": list("aaaabbbbcccc"), "y": [0, 1, 1, 0, 1, 0, 0, 0, *[edge] * 4]}
    result = fit("y ~ g", data, family, link=link)
    assert result["Intercept"].std_error == pytest.approx(error, rel=1e-4)
    assert any("at the edge" in warning and "g[T.c]" in warning for warning in result.warnings)


def test_proportions_without_trials_warn():
    assert "trials" in fit("y ~ 1", {"y": [0.2, 0.5, 1.0]}, "binomial").warnings[0]


def test_separation_with_a_tiny_sample_takes_the_passes_that_the_errors_need(paths):
    data = simulate(400).with_columns(y=pl.when(pl.col("g") == "c").then(1).otherwise("y"))
    result = fit("y ~ g * x", data, "binomial", link="probit", batch_size=20, sample_size=8)
    probit = sm.families.Binomial(sm.families.links.Probit())
    check(result, glm("y ~ g * x", data.filter(pl.col("g") != "c"), probit), 0.08)
    assert "folded" in paths
    assert result.passes > 1
