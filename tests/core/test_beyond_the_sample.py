"""Every family and link on the flights, in date order, with too many distinct rows for cells."""

import re

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

from pasa_core import Block, Model, combine, fit
from pasa_core.fitting import workers
from tests.support.reference import column, distance, error_ratio, glm, sandwich_errors

F, L = sm.families, sm.families.links
LINKS = {
    **{"identity": L.Identity, "log": L.Log, "logit": L.Logit, "probit": L.Probit},
    **{"cloglog": L.CLogLog, "inverse": L.InversePower, "sqrt": L.Sqrt},
    "inverse_squared": L.InverseSquared,
}
FAMILIES = {
    "gaussian": ("minutes", F.Gaussian, {}, "identity log inverse sqrt"),
    "binomial": ("late", F.Binomial, {}, "logit probit cloglog log identity"),
    "quasibinomial": ("late", F.Binomial, {}, "logit"),
    "poisson": ("quarters", F.Poisson, {}, "log identity sqrt"),
    "quasipoisson": ("quarters", F.Poisson, {}, "log"),
    "gamma": ("minutes", F.Gamma, {}, "inverse log identity"),
    "inverse_gaussian": ("minutes", F.InverseGaussian, {}, "inverse_squared log"),
    "negative_binomial": ("quarters", F.NegativeBinomial, {"theta": 0.5}, "log sqrt"),
    "tweedie": ("quarters", F.Tweedie, {"power": 1.5}, "log"),
}
THEIR_SETTINGS = {"negative_binomial": {"alpha": 2.0}, "tweedie": {"var_power": 1.5}}


@pytest.fixture(scope="module")
def data(flights):
    return flights.drop_nulls().with_columns(
        quarters=pl.col("dep_delay").clip(0) // 15,
        minutes=pl.col("arr_delay") + 100,
        evening=(pl.col("hour") > 15).cast(pl.Int8),
        season=pl.col("month") + pl.int_range(pl.len()).shuffle(seed=1) / pl.len(),
    )


@pytest.mark.parametrize(
    ("family", "link"), [(name, link) for name, row in FAMILIES.items() for link in row[3].split()]
)
def test_default_fits_match_statsmodels(data, family, link, paths):
    outcome, theirs, settings, _ = FAMILIES[family]
    formula = f"{outcome} ~ origin + evening + season"
    their_family = theirs(LINKS[link](), **THEIR_SETTINGS.get(family, {}), check_link=False)
    scale = {"scale": "X2"} if family.startswith("quasi") else {}
    reference = glm(formula, data, their_family, **scale)

    result = fit(formula, data, family, link=link, **settings)
    assert distance(result, reference) < 0.08
    assert error_ratio(result, reference) < 0.01
    assert result.warnings == []
    assert ("least squares" if result.exact else "folded") in paths
    assert result.exact == (link == "identity" and family == "gaussian")
    robust = fit(formula, data, family, link=link, robust=True, **settings)
    assert_allclose(column(robust, "std_error"), sandwich_errors(reference), rtol=0.01)


def test_offsets_and_weights(data, paths):
    formula, weights = "quarters ~ origin + season", data["month"].to_numpy()
    result = fit(f"{formula} + offset(log(distance))", data, "poisson", weights="month")
    settings = {"exposure": data["distance"].to_numpy(), "var_weights": weights}
    reference = glm(formula, data, F.Poisson(), **settings)
    assert distance(result, reference) < 0.08
    assert "folded" in paths
    assert result.deviance == pytest.approx(reference.deviance, rel=1e-4)
    null = glm("quarters ~ 1", data, F.Poisson(), **settings)
    assert result.null_deviance == pytest.approx(null.deviance, rel=1e-4)


def test_the_number_of_cores_changes_nothing(data, monkeypatch, paths):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(workers, "core_count", lambda cores=cores: cores)
        results.append(fit("late ~ carrier + hour + season", data, "binomial").to_dict())
    assert results[0] == results[1]
    assert "folded" in paths


def test_an_anchor_is_another_pass_for_a_stream(data):
    formula = "late ~ C(origin) + hour + C(month) + season"
    reference = glm(formula, data)

    def by_origin(model):
        parts = data.partition_by("origin")
        return combine(Block(model, k).update(part) for k, part in enumerate(parts))

    first = by_origin(Model(formula, "binomial", sample_size=512))
    second = by_origin(Model(formula, "binomial", sample_size=512, anchor=first.predictor))
    assert distance(second, reference) < 0.02 < 0.1 < distance(first, reference)
    assert first.model.fingerprint != second.model.fingerprint


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_an_aic_that_rests_on_the_sample_is_close_or_says_how_far_off_it_may_be(family):
    rng, n = np.random.default_rng(0), 60_000
    x, warned = rng.normal(size=n), []
    for drift in (0, 0.3, 1.5):
        eta = 0.5 * x + np.linspace(0, drift, n)
        y = rng.poisson(np.exp(1 + eta)) if family == "poisson" else rng.binomial(1, expit(eta))
        table = pl.DataFrame({"x": x, "y": y})
        right = glm("y ~ x", table, F.Poisson() if family == "poisson" else F.Binomial()).aic
        result = combine([Block(Model("y ~ x", family, sample_size=2048)).update(table)])
        stated = re.search(r"AIC and BIC may be ([0-9,]+)", " ".join(result.warnings))
        assert not result.exact
        assert abs(result.aic - right) < (float(stated[1].replace(",", "")) if stated else 2)
        warned.append(stated is not None)

        settled = fit("y ~ x", table, family, sample_size=2048)
        assert (settled.aic, settled.warnings) == (pytest.approx(right, abs=2), [])
    assert (warned[0], warned[-1]) == (False, True)
