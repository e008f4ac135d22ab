"""A window's estimate is glm's on exactly its rows, and a few wrong dates cannot move it."""

import time
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from pasa_core import Block, Model, combine, fit
from pasa_core.fitting.rolling import rolling
from tests.support.reference import clustered, distance, error_ratio, glm

FORMULA = "late ~ C(origin) + hour + distance + C(month)"
NEW_YORK = ZoneInfo("America/New_York")
MONTH = {"time": "ts", "window": "28d", "step": "1d", "timezone": "America/New_York"}
MINUTES = {"time": "ts", "window": "10m", "step": "1m"}
START = 1_700_000_040  # on a minute


def midnight(*date):
    return datetime(*date, tzinfo=NEW_YORK).timestamp()


def events(seconds, slope=0.5, seed=0):
    x, noise = np.random.default_rng(seed).normal(size=(2, len(seconds)))
    return pl.DataFrame({"ts": START + np.asarray(seconds), "x": x, "y": slope * x + noise})


def streamed(*parts, **more):
    model = Model("y ~ x", **MINUTES | more)
    result = combine(Block(model, k).update(part) for k, part in enumerate(parts))
    window = result.window
    counted = result.n + sum(result.skipped.values()) + window.expired + window.waiting
    assert counted == sum(map(len, parts))
    return result


def check(result, data, end):
    assert (result.window.start, result.window.end) == (START + end - 600, START + end)
    inside = data.filter(pl.col("ts").is_between(result.window.start, result.window.end, "left"))
    assert result.n == len(inside)
    assert distance(result, glm("y ~ x", inside, sm.families.Gaussian())) < 1e-6


@pytest.fixture(scope="module")
def autumn(flights):
    """Up to 20 November, so the window has the day of 25 hours."""
    return flights.drop_nulls().filter(
        pl.col("ts").is_between(pl.lit("2013-09"), pl.lit("2013-11-21"))
    )


@pytest.mark.parametrize("key", ["dealt", "carrier", "file"])
def test_the_flights_last_28_days(autumn, key):
    if key == "file":
        result = fit(FORMULA, autumn.sample(fraction=1, shuffle=True, seed=1), "binomial", **MONTH)
    else:
        model = Model(FORMULA, "binomial", **MONTH)
        parts = autumn.with_columns(dealt=pl.int_range(pl.len()) % 8).partition_by(key)
        result = combine(Block(model, k).update(part) for k, part in enumerate(parts))
    inside = autumn.filter(pl.col("ts") >= "2013-10-24")
    assert (result.window.start, result.window.end) == (
        midnight(2013, 10, 24),
        midnight(2013, 11, 21),
    )
    assert (result.n, result.window.expired) == (len(inside), len(autumn) - len(inside))
    reference = glm(FORMULA, inside)
    assert [c.term for c in result.coefficients if "month" in c.term] == ["C(month)[T.11]"]
    assert max(distance(result, reference), error_ratio(result, reference)) < 1e-6
    assert {c.anytime_ci for c in result.coefficients} == {None}


def test_large_panes_with_clusters():
    rng, n = np.random.default_rng(0), 240_000
    user, x = rng.integers(300, size=n), rng.normal(size=n)
    y = rng.poisson(np.exp(0.3 * x + rng.normal(0, 0.3, 300)[user]))
    data = pl.DataFrame({"ts": START + np.arange(n) * 720 / n, "x": x, "y": y, "user": user})
    result = streamed(data, family="poisson", cluster="user")
    inside = data.filter(pl.col("ts") >= START + 120)
    reference = clustered("y ~ x", inside, inside["user"], sm.families.Poisson())
    assert (result.n, result.exact) == (len(inside), False)
    assert distance(result, reference) < 0.05
    assert error_ratio(result, reference) < 0.01


def test_a_late_record_goes_to_its_own_pane_or_has_expired():
    data = events([*range(1800), 1300, 30])
    result = streamed(data)
    check(result, data, 1800)
    assert (result.window.expired, result.window.late) == (1201, 1)


def test_a_silent_partition_holds_nothing_back():
    busy, silent = events(range(1800)), events(range(1300), seed=1)
    check(streamed(busy, silent), pl.concat([busy, silent]), 1800)


@pytest.mark.parametrize("place", [0, 5, 900, 1800])
@pytest.mark.parametrize("wrong", [3600 + 1800, 75 * 365 * 86400], ids=["an hour", "2099"])
def test_one_wrong_date_waits(wrong, place):
    data = events(np.insert(np.arange(1800), place, wrong))
    result = streamed(data)
    check(result, data, 1800)
    assert result.window.waiting == 1


def test_wrong_dates_that_climb_a_step_at_a_time_move_it_one_step():
    data = events([*range(1800), *range(1800, 3000, 60)])
    check(streamed(data), data, 1860)


def test_the_furthest_of_many_waiting_panes_give_way():
    seconds = np.arange(1800)
    seconds[100::10] += 6000 * np.arange(1, 171)
    result = streamed(data := events(seconds))
    check(result, data, 1800)
    assert (result.window.waiting, result.skipped) == (40, {"from_the_future": 130})


def test_a_jump_after_an_outage_is_followed_and_loses_no_record():
    data = events([*range(900), *np.linspace(7200, 7259, 100)])
    check(streamed(data), data, 7260)


def test_stored_state_stays_level():
    block, sizes = Block(Model("y ~ x", **MINUTES)), []
    for k in range(10):
        sizes.append(len(block.update(events(6000 * k + np.arange(0, 6000, 6))).to_bytes()))
    assert max(sizes) < 1.05 * sizes[0]


@settings(max_examples=40)
@given(st.integers(0, 1000), st.lists(st.tuples(st.integers(0, 150), st.booleans()), max_size=10))
def test_polls_and_restores_leave_no_trace(seed, polls):
    rng, n = np.random.default_rng(seed), sum(size for size, _ in polls)
    wrong = rng.choice([0, -200, -900, 70, 9000], n, p=[0.8, 0.05, 0.05, 0.05, 0.05])
    data = events(np.cumsum(rng.exponential(2, n)) + wrong * rng.random(n))
    data = data.with_columns(user=rng.integers(30, size=n)).to_dicts()
    small = {"batch_size": 8, "sample_size": 4, "cluster": "user", "max_clusters": 16}
    model = Model("I(y > 0) ~ x", "binomial", **small, **MINUTES)
    block, done = Block(model), 0
    for size, restore in polls:
        block.update(data[done : done + size])
        block = Block.from_bytes(block.to_bytes(), model) if restore else block
        done += size
    assert block.to_bytes() == Block(model).update(data).to_bytes()


def test_a_files_future_is_skipped_and_isolated_later_rows_are_left_out():
    ahead = time.time() - START + 2 * 86400
    result = fit("y ~ x", data := events([ahead, *range(1800)]), **MINUTES)
    check(result, data, 1800)
    assert result.skipped == {"from_the_future": 1}
    assert not result.window.in_doubt
    result = fit("y ~ x", data := events([2100, 2101, *range(1800)]), **MINUTES)
    check(result, data, 1800)
    assert "leaves out 2 records" in result.warnings[0]


@pytest.mark.parametrize("cluster", [None, "minute"], ids=["plain", "a cluster a pane"])
def test_drift_within_the_window_names_the_term(cluster):
    seconds = np.arange(0, 1800, 0.1)
    more = {"window": "30m", "cluster": cluster}
    minute = {"minute": pl.col("ts") // 60}
    moving = streamed(events(seconds, 0.3 + 0.4 * seconds / 1800).with_columns(**minute), **more)
    assert moving.drift.detected
    assert moving.drift.terms[0].term == "x"
    assert moving.drift.terms[0].change == pytest.approx(0.2, abs=0.05)
    assert any("drift" in warning and "x by +0." in warning for warning in moving.warnings)
    still = streamed(events(seconds).with_columns(**minute), **more)
    assert (still.drift.detected, still.warnings) == (False, [])


def test_a_rolling_fit_has_every_panes_window():
    data = events(np.random.default_rng(0).permutation(900))
    points = rolling("y ~ x", data, **MINUTES).points
    assert [point.end - START for point in points] == list(range(60, 901, 60))
    for point in points[::7]:
        inside = data.filter(pl.col("ts").is_between(point.end - 600, point.end, "left"))
        reference = glm("y ~ x", inside, sm.families.Gaussian())
        band = point.coefficients["x"]
        expected = (len(inside), reference.params["x"], reference.bse["x"])
        assert (point.n, band.estimate, band.std_error) == pytest.approx(expected)


def with_levels(spans):
    """Each level has records over its span of minutes, and its own mean."""
    rng = np.random.default_rng(0)
    parts = [
        events(np.arange(60 * first, 60 * last, 2), seed=k).with_columns(g=pl.lit(level))
        for k, (level, (first, last)) in enumerate(spans.items())
    ]
    data = pl.concat(parts).sort("ts")
    shift = data["g"].replace_strict({"a": 0, "b": 5, "c": 6})
    return data.with_columns(y=pl.col("y") + shift + rng.normal(0, 0.1, len(data)))


def test_a_rolling_fit_keeps_one_reference_level():
    data = with_levels({"a": (0, 5), "b": (0, 20), "c": (0, 20)})
    path = rolling("y ~ x + g", data, **MINUTES)
    for point in path.points[::4]:
        inside = data.filter(pl.col("ts").is_between(point.end - 600, point.end, "left"))
        reference = glm("y ~ x + C(g, Treatment('b'))", inside, sm.families.Gaussian())
        expected = reference.params["C(g, Treatment('b'))[T.c]"]
        assert point.coefficients["g[T.c]"].estimate == pytest.approx(expected)
    assert "'b' in every window" in path.last.notes[-1]


def test_a_rolling_fit_leaves_out_what_a_missing_reference_would_change():
    data = with_levels({"a": (0, 5), "b": (0, 20), "c": (0, 20)})
    path = rolling("y ~ x + C(g, ref='a')", data, **MINUTES)
    assert [len(point.coefficients) for point in path.points] == [4] * 14 + [1] * 6
    assert set(path.points[-1].coefficients) == {"x"}
    assert "6 windows lack a reference level" in path.last.warnings[-1]
