"""Clustered errors against statsmodels. test_against_r.py has every family against R's vcovCL."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from pasa_core import Block, Model, PasaError, Result, combine, fit, select
from tests.support.reference import clustered, column, error_ratio

FORMULA = "late ~ C(origin) + hour + distance"
GAUSSIAN = sm.families.Gaussian()
BY_DAY = {"cluster": "date(ts)", "timezone": "America/New_York"}


@pytest.fixture(scope="module")
def data(flights):
    return flights.drop_nulls()[::2].with_columns(date=pl.col("ts").str.head(10))


@pytest.fixture(scope="module")
def references(data):
    return {by: clustered(FORMULA, data, data[by]) for by in ("date", "tailnum")}


def one_pass(model, parts):
    blocks = (Block(model, k).update(part) for k, part in enumerate(parts))
    return combine(Block.from_bytes(block.to_bytes(), model) for block in blocks)


def simulate(n, users, seed=0):
    rng = np.random.default_rng(seed)
    user, x = rng.integers(users, size=n), rng.normal(size=n)
    arm, taste = rng.integers(2, size=users)[user], rng.normal(size=users)[user]
    y = rng.binomial(1, expit(0.5 * x + taste))
    return pl.DataFrame({"user": user, "x": x, "arm": arm, "y": y})


@pytest.mark.parametrize(
    ("by", "settings"), [("date", BY_DAY), ("tailnum", {"cluster": "tailnum"})]
)
def test_a_file_is_within_half_a_percent_for_any_number_of_clusters(data, references, by, settings):
    result = fit(FORMULA, data, "binomial", **settings)
    assert error_ratio(result, references[by]) < 0.005
    assert (result.clusters.count, result.clusters.merged) == (data[by].n_unique(), False)
    assert result.warnings == []


@pytest.mark.parametrize("key", ["dealt", "origin"])
def test_one_pass_is_within_3_percent_when_clusters_span_partitions(data, references, key):
    parts = data.with_columns(dealt=pl.int_range(pl.len()) % 4).partition_by(key)
    result = one_pass(Model(FORMULA, "binomial", sample_size=2048, **BY_DAY), parts)
    assert (result.exact, result.clusters.count) == (False, 365)
    assert error_ratio(result, references["date"]) < 0.03


def test_past_max_clusters_the_errors_are_close_and_say_how_close(data, references):
    result = one_pass(Model(FORMULA, "binomial", cluster="tailnum"), data.partition_by("origin"))
    assert result.clusters.merged
    assert 950 < result.clusters.count <= 1024
    assert error_ratio(result, references["tailnum"]) < 4 * result.std_error_accuracy < 0.12


def test_blocks_that_pass_the_limit_only_together_are_merged_alike():
    data = simulate(3000, 100)
    model = Model("y ~ x + arm", "binomial", cluster="user", max_clusters=64, batch_size=256)
    halves = data.with_columns(half=pl.col("user") % 2).partition_by("half")
    apart, whole = one_pass(model, halves), one_pass(model, [data])
    assert apart.clusters == whole.clusters
    assert apart.clusters.merged
    assert_allclose(column(apart, "std_error"), column(whole, "std_error"), rtol=1e-8)


def test_memory_is_fixed_and_no_id_is_stored():
    model = Model("y ~ x", "binomial", cluster="user", sample_size=256, batch_size=1000)
    block, sizes = Block(model), []
    for k in range(3):
        data = simulate(50_500, 10**6, k).with_columns(pl.col("user") + (k + 7) * 10**17)
        sizes.append(len(stored := block.update(data).to_bytes()))
    assert max(sizes) < 130_000
    for user in data["user"][-20:]:
        spellings = (np.int64(user).tobytes(), np.float64(user).tobytes(), str(user).encode())
        assert not any(spelling in stored for spelling in spellings)


def test_long_ids_stay_exact_and_a_missing_one_skips_its_record():
    data = simulate(400, 40)
    ids = [None if i < 9 else 2**62 + user for i, user in enumerate(data["user"])]
    data = data.with_columns(user=pl.Series(ids, dtype=pl.Int64))
    reference = clustered("y ~ x", data[9:], data["user"][9:])
    model = Model("y ~ x", "binomial", cluster="user")
    results = [fit("y ~ x", data, "binomial", cluster="user"), one_pass(model, [data.to_dicts()])]
    for result in results:
        assert (result.skipped, result.clusters.count) == ({"missing": 9}, 40)
        assert error_ratio(result, reference) < 1e-6


@pytest.mark.parametrize("limit", [1024, 8], ids=["one pass", "a pass for the clusters"])
def test_separated_rows_count_in_no_cluster(limit):
    data = simulate(2000, 50).with_columns(never=1 * (pl.col("user") < 5))
    data = data.with_columns(y=pl.col("y") * (1 - pl.col("never")))
    rest = data.filter(never=0)
    result = fit("y ~ x + C(never)", data, "binomial", cluster="user", max_clusters=limit)
    assert (result["C(never)[T.1]"].status, result.clusters.count) == ("separated", 45)
    assert error_ratio(result, clustered("y ~ x", rest, rest["user"])) < 1e-6


def test_intervals_tests_and_predictions_use_the_clusters(tmp_path):
    data = simulate(20_000, 200).with_columns(g=pl.int_range(pl.len()) % 4)
    reference = clustered("y ~ x + arm + C(g)", data, data["user"])
    fit("y ~ x + arm + C(g)", data, "binomial", cluster="user").save(tmp_path / "saved")
    result, t = Result.load(tmp_path / "saved"), stats.t(199)
    estimate, error = reference.params["arm"], reference.bse["arm"]
    assert result["arm"].ci == pytest.approx(estimate + error * t.ppf([0.025, 0.975]), rel=1e-5)
    assert result["arm"].p_value == pytest.approx(2 * t.sf(abs(estimate) / error), rel=1e-5)

    wald = reference.wald_test(np.eye(6)[1:4], scalar=True).statistic
    hotelling = stats.f(3, 197).sf(wald * 197 / (3 * 199))
    assert result.term_tests[-1].p_value == pytest.approx(hotelling, rel=1e-5)

    new = data[:3]
    linear = reference.get_prediction(new.to_pandas(), which="linear")
    assert_allclose(
        result.predict(new)["upper"], expit(linear.predicted + t.ppf(0.975) * linear.se), rtol=1e-5
    )


def test_partitions_that_differ_only_by_their_users_agree():
    parts = simulate(60_000, 600).with_columns(k=pl.col("user") % 6).partition_by("k")
    plain, right = (
        one_pass(Model("y ~ x + arm", "binomial", cluster=by), parts) for by in (None, "user")
    )
    assert plain.agreement.p_value < 1e-10
    assert right.agreement.p_value > 0.01


def test_with_few_clusters_what_cannot_be_tested_is_null_with_the_reason():
    data = simulate(5600, 28).with_columns(
        wide=pl.int_range(pl.len()) % 26, alone=pl.col("user") == 3
    )
    result = fit("y ~ x + arm + alone + C(wide)", data, "binomial", cluster="user")
    tests = {test.term: test for test in result.term_tests}
    for term in ("alone", "C(wide)"):
        assert tests[term].p_value is None
        assert "few" in tests[term].note
    assert tests["arm"].p_value is not None
    assert result["arm"].anytime_ci is None
    assert any("28 clusters" in warning for warning in result.warnings)


def test_an_anytime_interval_runs_on_the_clusters_clock():
    data = simulate(20_000, 400)
    result = fit("y ~ arm", data, cluster="user")
    plain = sm.OLS(data["y"].to_numpy(), sm.add_constant(data["arm"].to_numpy())).fit().bse[1]
    error = clustered("y ~ arm", data, data["user"], sm.families.Gaussian()).bse["arm"]
    n, g, df = 20_000 * (error / plain) ** 2, 100_000 / 8.2, 399
    # At the interval's edge, the t mixture's likelihood ratio is 1/α.
    t = (result["arm"].anytime_ci[1] - result["arm"].estimate) / error
    share = g / (g + n)
    ratio = np.sqrt(share) * ((1 + t**2 / df) / (1 + share * t**2 / df)) ** ((df + 1) / 2)
    assert ratio == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize(
    ("dtype", "first"), [(pl.Int8, -128), (pl.UInt64, 2**63 - 9), (pl.Int128, 2**70)]
)
def test_integers_of_every_width_are_ids_and_levels(dtype, first):
    rng, n = np.random.default_rng(0), 40_000
    groups, arm = rng.integers(250, size=n), rng.integers(2, size=n)
    plain = pl.DataFrame({"y": rng.normal(groups % 3), "arm": arm})
    ids, arms = (pl.Series([first + int(k) for k in each], dtype=dtype) for each in (groups, arm))
    result = fit("y ~ C(arm)", plain.with_columns(id=ids, arm=arms), cluster="id")
    assert result.clusters.count == 250
    assert result.coefficients[1].term == f"C(arm)[T.{first + 1}]"
    assert_allclose(column(result, "std_error"), clustered("y ~ arm", plain, groups, GAUSSIAN).bse)


def test_selection_refuses_clusters():
    with pytest.raises(PasaError, match="no cluster or window"):
        select("y ~ x + arm", simulate(100, 10), "binomial", cluster="user")
