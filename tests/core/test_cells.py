"""While the table of cells holds every row, one pass is the MLE. Past that it degrades smoothly."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from pasa_core import Block, Model, combine, fit
from tests.support.reference import column, distance, error_ratio, glm, sandwich_errors

F, L = sm.families, sm.families.links
FAMILIES = {
    "gaussian": ("size", F.Gaussian(L.Log()), {"link": "log"}),
    "binomial": ("won", F.Binomial(L.CLogLog()), {"link": "cloglog"}),
    "quasibinomial": ("won", F.Binomial(), {}),
    "poisson": ("count", F.Poisson(), {}),
    "quasipoisson": ("count", F.Poisson(), {}),
    "gamma": ("size", F.Gamma(L.Log()), {"link": "log"}),
    "inverse_gaussian": ("size", F.InverseGaussian(L.Log()), {"link": "log"}),
    "negative_binomial": ("count", F.NegativeBinomial(alpha=0.5), {"theta": 2}),
    "tweedie": ("count", F.Tweedie(var_power=1.5), {"power": 1.5}),
}
SMALL = {"batch_size": 512, "sample_size": 256}


def simulate(n, seed=0, x=None):
    rng = np.random.default_rng(seed)
    g, shift = rng.integers(4, size=n), rng.integers(3, size=n) / 5
    x = rng.integers(12, size=n) / 6 if x is None else x
    eta = 0.3 * g - 0.4 * x + shift + np.linspace(-0.3, 0.3, n)
    outcomes = {
        "won": rng.binomial(1, expit(eta)),
        "count": rng.negative_binomial(2, 2 / (2 + np.exp(eta))),
        "size": rng.gamma(4, np.exp(eta) / 4),
    }
    return pl.DataFrame({"g": g, "x": x, "shift": shift, "w": rng.integers(1, 4, n), **outcomes})


def one_pass(model, parts):
    """Each block is stored and opened halfway, and again at the end."""
    blocks = []
    for k, part in enumerate(parts):
        first = Block(model, k).update(part[: len(part) // 2]).to_bytes()
        whole = Block.from_bytes(first, model).update(part[len(part) // 2 :]).to_bytes()
        blocks.append(Block.from_bytes(whole, model))
    return combine(blocks)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_pass_is_the_mle_sorted_and_keyed(family, paths):
    outcome, theirs, settings = FAMILIES[family]
    data = simulate(12_000).sort(outcome)
    scale = {"scale": "X2"} if family.startswith("quasi") else {}
    given = {"offset": data["shift"].to_numpy(), "var_weights": data["w"].to_numpy()}
    reference = glm(f"{outcome} ~ C(g) * x", data, theirs, **given, **scale)

    formula, parts = f"{outcome} ~ C(g) * x + offset(shift)", data.partition_by("g")
    result = one_pass(Model(formula, family, weights="w", **settings, **SMALL), parts)
    assert result.exact
    assert max(distance(result, reference), error_ratio(result, reference)) < 1e-6
    assert result.deviance == pytest.approx(reference.deviance, rel=1e-8)
    robust = one_pass(Model(formula, family, weights="w", robust=True, **settings, **SMALL), parts)
    errors = column(robust, "std_error", reference.params.index)
    assert_allclose(errors, sandwich_errors(reference), rtol=1e-6)
    assert paths - {"tail"} == {"cells"}


def test_two_million_rows_sorted_by_their_outcome():
    data = simulate(2_000_000).sort("won")
    result = fit("won ~ C(g) + x", data, "binomial", passes=1)
    groups = data.group_by("g", "x", "won").len()
    reference = glm("won ~ C(g) + x", groups, freq_weights=groups["len"].to_numpy())
    assert result.exact
    assert max(distance(result, reference), error_ratio(result, reference)) < 1e-6


def test_rows_that_repeat_only_after_many_batches_still_share_cells(paths):
    data = simulate(9000, x=np.arange(9000) % 1000 / 500)
    result = one_pass(Model("won ~ x", "binomial", **SMALL), [data])
    assert result.exact
    assert distance(result, glm("won ~ x", data)) < 1e-6
    assert paths - {"tail"} == {"cells"}


def long_tailed(rng, n):
    return np.log(rng.zipf(1.15, n)) / 20


def turning_continuous(rng, n):
    return np.where(np.arange(n) < n / 2, rng.integers(12, size=n) / 6, 2 * rng.random(n))


@pytest.mark.parametrize("design", [long_tailed, turning_continuous])
def test_past_the_cap_the_errors_are_small_and_honestly_reported(design):
    data = simulate(60_000, x=design(np.random.default_rng(1), 60_000))
    reference = glm("count ~ C(g) + x", data, F.Poisson(), scale="X2")
    terms, settings = reference.params.index, {"batch_size": 1024, "sample_size": 1024}
    parts = [data[0::2], data[1::2]]

    result = one_pass(Model("count ~ C(g) + x", "quasipoisson", **settings), parts)
    assert not result.exact
    assert distance(result, reference) < 0.15
    off = np.abs(column(result, "estimate", terms) - reference.params)
    assert (off < 4 * column(result, "approx_error", terms)).all()
    assert result.dispersion == pytest.approx(reference.scale, rel=0.01)
    robust = one_pass(Model("count ~ C(g) + x", "quasipoisson", robust=True, **settings), parts)
    assert_allclose(column(robust, "std_error", terms), sandwich_errors(reference), rtol=0.01)


@pytest.mark.parametrize("design", [None, long_tailed], ids=["held", "overflowing"])
def test_an_outcome_near_1e9_loses_no_digits(design, paths):
    data = simulate(30_000, x=design and design(np.random.default_rng(1), 30_000))
    reference = glm("size ~ C(g) + x", data, F.Gaussian())
    far = [data.with_columns(pl.col("size") + 1e9)]
    plain = one_pass(Model("size ~ C(g) + x", **SMALL), far)
    assert plain.dispersion == pytest.approx(reference.scale, rel=1e-6)
    robust = one_pass(Model("size ~ C(g) + x", robust=True, **SMALL), far)
    errors = column(robust, "std_error", reference.params.index)
    assert_allclose(errors, sandwich_errors(reference), rtol=1e-6 + 4 * robust.std_error_accuracy)
    assert robust.std_error_accuracy < 0.02
    assert ("folded" in paths, "cells" in paths) == (design is not None, True)


def test_stored_state_stops_growing(paths):
    rng, block = np.random.default_rng(2), Block(Model("won ~ C(g) + x", "binomial", **SMALL))
    sizes = [
        len(block.update(simulate(20_480, k, long_tailed(rng, 20_480))).to_bytes())
        for k in range(6)
    ]
    a_cell, a_sampled_row = 6 * 8 + 2, 9 * 8 + 2
    assert max(sizes) < 4 * 256 * a_cell + 256 * a_sampled_row + 4000
    combine([block])
    assert {"cells", "folded"} <= paths
