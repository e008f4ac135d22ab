"""Tables long enough to be folded in one read, and changes that must interrupt that."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit

from pasa_core import Block, Model, combine, fit
from pasa_core.folding import fold
from tests.support.reference import column, distance, error_ratio, glm

F, LOG = sm.families, sm.families.links.Log()
N, FORMULA = 240_000, "y ~ x + z + C(g)"
SMALL = {"blocks": 2, "sample_size": 2048, "passes": 1}


def table(family, change=None):
    rng, late = np.random.default_rng(3), np.arange(N) > 0.8 * N
    x, z, g = rng.normal(size=N), rng.uniform(-1, 1, N), rng.choice(["a", "b"], N)
    if change == "a new level":
        g = np.where(late & (z > 0.9), "c", g)
    if change == "a wider column":
        z = z * np.where(late, 8, 1)
    eta = 0.3 * x - 0.2 * z + 0.2 * (g != "a") + (change == "a new slope") * late * 0.4 * x
    y = {
        "gaussian": lambda: rng.normal(eta) / 1000,
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(2, np.exp(eta) / 2),
        "tweedie": lambda: rng.gamma(rng.poisson(np.exp(eta))),
    }[family]()
    return pl.DataFrame({"y": y, "x": x, "z": z, "g": g})


@pytest.fixture
def reads(monkeypatch):
    """Whether each attempt at a single read was kept."""
    kept, attempt = [], fold.fold_steadily

    def watched(*arguments, **named):
        sums = attempt(*arguments, **named)
        kept.append(sums is not None)
        return sums

    monkeypatch.setattr(fold, "fold_steadily", watched)
    return kept


def assert_honest(result, reference):
    terms = reference.params.index
    missed = np.abs(column(result, "estimate", terms) - reference.params)
    assert (missed <= 4 * column(result, "approx_error", terms) + 1e-4 * reference.bse).all()


@pytest.mark.parametrize(
    ("family", "settings", "theirs"),
    [
        ("gaussian", {}, F.Gaussian()),
        ("binomial", {}, F.Binomial()),
        ("poisson", {}, F.Poisson()),
        ("gamma", {"link": "log"}, F.Gamma(LOG)),
        ("tweedie", {"power": 1.5}, F.Tweedie(LOG, 1.5)),
    ],
)
def test_one_read_gives_the_mle(reads, family, settings, theirs):
    data = table(family)
    result, reference = fit(FORMULA, data, family, **SMALL, **settings), glm(FORMULA, data, theirs)
    assert any(reads)
    assert result.n == N
    assert distance(result, reference) < 0.05
    assert error_ratio(result, reference) < 0.005
    assert_honest(result, reference)


@pytest.mark.parametrize("change", ["a new level", "a wider column", "a new slope"])
def test_a_late_change_is_not_read_with_the_old_anchor(reads, change):
    data = table("binomial", change)
    result, reference = fit(FORMULA, data, "binomial", **SMALL), glm(FORMULA, data)
    assert set(reads) == {True, False}
    assert result.n == N
    assert error_ratio(result, reference) < 0.02
    assert_honest(result, reference)


def test_the_bend_is_stored_with_the_sums():
    data, model = table("gamma")[:80_000], Model(FORMULA, "gamma", "log", sample_size=1024)
    blocks = [Block(model, k) for k in range(2)]
    for block, part in zip(blocks, data.sort("g").iter_slices(40_000), strict=True):
        block.update(part)
    result = combine([Block.from_bytes(block.to_bytes(), model) for block in blocks])
    reference = glm(FORMULA, data, F.Gamma(LOG))
    assert not result.exact
    assert list(column(result, "estimate")) == list(column(combine(blocks), "estimate"))
    assert distance(result, reference) < 0.05
    assert_honest(result, reference)


def test_the_callers_columns_are_left_as_they_were():
    columns = {name: table("poisson")[name].to_numpy().astype(float) for name in "yxz"}
    before = {name: values.copy() for name, values in columns.items()}
    block = Block(model := Model("y ~ x + z", "poisson"))
    block.update({name: values[:100] for name, values in columns.items()})
    first = block.to_bytes()
    fit("y ~ x + z", columns, "poisson")
    assert all((columns[name] == before[name]).all() for name in columns)
    columns["x"][:] = 0
    assert (
        column(combine([block]), "estimate")
        == column(combine([Block.from_bytes(first, model)]), "estimate")
    ).all()
