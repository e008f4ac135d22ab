"""Wrong dates cost a window no honest record, and every route chooses the same window."""

import time

import numpy as np
import polars as pl
import pytest

from pasa_core import Block, Model, combine, fit

MINUTES = {"time": "ts", "window": "10m", "step": "1m"}
MODEL = Model("y ~ x", **MINUTES)
START = 1_700_000_040  # on a minute
HOUR, DAY = 3600, 86_400


def records(seconds, slope=0.5, start=START):
    """Records with wrong dates are given another slope, so that they show in the estimate."""
    x, noise = np.random.default_rng(len(seconds)).normal(size=(2, len(seconds)))
    return pl.DataFrame({"ts": start + np.asarray(seconds, float), "x": x, "y": slope * x + noise})


def stream(*partitions):
    result = combine(Block(MODEL, k).update(part) for k, part in enumerate(partitions))
    outside = result.window.expired + result.window.waiting + sum(result.skipped.values())
    assert result.n + outside == sum(map(len, partitions))
    return result


def assert_fits(result, honest, end, start=START):
    """The result is least squares on the honest records of the ten minutes before `end`."""
    assert result.window.end == start + end
    inside = honest.filter(pl.col("ts").is_between(start + end - 600, start + end, "left"))
    assert result.n == len(inside)
    assert result["x"].estimate == pytest.approx(np.polyfit(inside["x"], inside["y"], 1)[0])


def doubts(result):
    found = [warning for warning in result.warnings if "in doubt" in warning]
    assert result.window.in_doubt == bool(found)
    return found


WRONG_RUNS = {
    "40 at one moment": np.full(40, 2 * HOUR),
    "more than the window holds": np.full(5000, 12 * HOUR),
    "less than a window ahead": np.full(5000, 1800 + 420),
    "six hours of them": DAY + np.arange(0, DAY // 4, 10),
    "three runs": np.repeat([2 * HOUR, 9 * HOUR, 5 * HOUR], 2000),
    "five runs": np.repeat(2 * HOUR * np.arange(1, 6), 600),
    "four full windows": np.concatenate([k * HOUR + np.arange(600) for k in range(2, 6)]),
    "many short runs": np.repeat(DAY + HOUR * np.arange(30), 70),
    "scattered": np.random.default_rng(0).uniform(HOUR, 2 * DAY, 1500),
    "in 2099": np.full(700, 75 * 365 * DAY),
    "stuck years ago": np.full(5000, -10 * 365 * DAY),
    "yesterday's hour": -DAY + np.arange(0, HOUR, 10),
}


@pytest.mark.parametrize("wrong", WRONG_RUNS.values(), ids=WRONG_RUNS)
@pytest.mark.parametrize("place", [0, 1750], ids=["first", "midway"])
def test_the_time_comes_back_with_every_honest_record(wrong, place):
    honest = records(np.arange(1920))
    if place == 0 and len(np.unique(wrong // 60)) > 32 and wrong[0] > 0:
        honest = records(np.arange(0, 1920, 0.4))  # What comes first must be outweighed.
    cut = int(np.searchsorted(honest["ts"], START + place))
    data = pl.concat([honest[:cut], records(wrong, slope=-1), honest[cut:]])
    streamed = stream(data)
    assert_fits(streamed, honest, 1920)
    assert_fits(fit("y ~ x", data, **MINUTES), honest, 1920)


@pytest.mark.parametrize("wrong", WRONG_RUNS.values(), ids=WRONG_RUNS)
@pytest.mark.parametrize("partitions", [2, 5])
def test_one_partition_does_not_set_the_end_against_the_others(wrong, partitions):
    honest = [records(np.arange(1800))] * partitions
    result = stream(pl.concat([honest[0], records(wrong, slope=-1)]), *honest[1:])
    assert_fits(result, pl.concat(honest), 1800)
    assert bool(doubts(result)) == (wrong[0] > 0)


@pytest.mark.parametrize("ahead", [HOUR // 2, 12 * HOUR])
def test_a_partition_whose_every_date_is_wrong(ahead):
    honest = [records(np.arange(1800))] * 3
    result = stream(*honest, records(np.arange(1800) + ahead, slope=-1))
    assert_fits(result, pl.concat(honest), 1800)
    assert "leaves out 1,800 records" in doubts(result)[0]


@pytest.mark.parametrize("share", [0.05, 0.3])
def test_a_sender_whose_clock_stays_ahead(share):
    seconds = np.arange(0, 1800, 0.2)
    is_wrong = np.random.default_rng(1).random(len(seconds)) < share
    data = records(seconds + HOUR * is_wrong)
    for result in (stream(data), fit("y ~ x", data, **MINUTES)):
        assert_fits(result, data, 1800)


def test_honest_records_in_a_partition_that_a_wrong_clock_dominates():
    seconds = np.arange(0, 1800, 0.2)
    is_wrong = np.random.default_rng(1).random(len(seconds)) < 0.85
    partitions = [records(seconds + HOUR * is_wrong), *[records(np.arange(1800))] * 3]
    assert_fits(stream(*partitions), pl.concat(partitions), 1800)


@pytest.mark.parametrize("order", ["as they came", "shuffled", "newest first"])
def test_a_few_wrong_dates_at_the_end_of_a_file(order):
    honest = records(np.arange(0, 1800, 0.1))
    data = pl.concat([honest, records(np.full(40, 2 * HOUR), slope=-1)])
    assert_fits(stream(data), honest, 1800)
    if order != "as they came":
        data = data.sample(fraction=1, shuffle=True, seed=0) if order == "shuffled" else data[::-1]
    result = fit("y ~ x", data, cluster="floor(ts / 10)", **MINUTES)
    assert_fits(result, honest, 1800)
    assert (result.window.waiting, result.clusters.count) == (40, 60)
    assert "leaves out 40 records" in result.warnings[0]
    assert result.window.in_doubt == (order == "as they came")


def test_a_jump_after_an_outage_is_in_doubt_until_it_has_lasted():
    before = [records(np.arange(1800))] * 4
    for length, is_doubted in [(120, True), (600, False)]:
        partitions = [pl.concat([part, records(DAY + np.arange(length))]) for part in before]
        data = pl.concat(partitions).sort("ts")
        for result in (stream(*partitions), fit("y ~ x", data, **MINUTES)):
            assert_fits(result, data, DAY + length)
            assert bool(doubts(result)) == is_doubted


def test_wrong_dates_leave_no_doubt_once_the_time_has_passed_them():
    honest = records(np.arange(0, 3 * HOUR, 2))
    wrong = records(HOUR + np.arange(HOUR), slope=-1)
    block = Block(MODEL).update(pl.concat([honest[:900], wrong, honest[900:2700]]))
    result = combine([block])  # The window is now among the wrong dates that were dropped.
    assert_fits(result, honest, 5400)
    assert not any("lacks" in warning for warning in result.warnings)
    result = combine([block.update(honest[2700:])])
    assert_fits(result, honest, 3 * HOUR)
    assert result.warnings == []


def test_many_quiet_partitions_move_the_window():
    recent = records(np.linspace(HOUR, HOUR + 599, 110))
    result = stream(records(np.arange(1800)), *(recent[k::11] for k in range(11)))
    assert_fits(result, recent, HOUR + 600)


def test_forty_records_that_outweigh_a_slow_stream_are_doubted_until_it_comes_back():
    honest, wrong = records(np.arange(0, 2400, 10)), records(DAY + np.arange(0, 400, 10), slope=-1)
    for more in (0, 24):
        data = pl.concat([honest[:180], wrong, honest[180 : 180 + more]])
        assert doubts(stream(data)) and doubts(fit("y ~ x", data, **MINUTES))
    assert_fits(stream(pl.concat([honest[:180], wrong, honest[180:]])), honest, 2400)


def test_rows_that_are_dated_by_the_week_raise_no_doubt():
    data = records(np.repeat(7 * DAY * np.arange(20), 200))
    assert not doubts(fit("y ~ x", data, time="ts", window="10d", step="1d"))


def test_a_quiet_night_is_followed_after_one_window():
    data = records([*np.arange(0, 1800, 0.1), *np.arange(1800, 2520, 5)])
    for result in (stream(data), fit("y ~ x", data, **MINUTES)):
        assert_fits(result, data, 2520)
        assert result.skipped == {}


def test_a_trickle_is_followed_once_it_has_lasted():
    data = records([*np.arange(0, 600, 0.1), *np.arange(600, 6600, 30)])
    for result in (stream(data), fit("y ~ x", data, **MINUTES)):
        assert_fits(result, data, 6600)


@pytest.mark.parametrize("flood_at", [-DAY, 1000], ids=["long ago", "before the window"])
def test_a_flood_in_one_pane_does_not_hold_the_time_back(flood_at):
    honest = records(np.arange(1800))
    data = pl.concat([honest[:1000], records(np.full(100_000, flood_at), slope=-1), honest[1000:]])
    for result in (stream(data), fit("y ~ x", data.sort("ts"), **MINUTES)):
        assert_fits(result, honest, 1800)


def test_a_backfill_does_not_take_the_time_back():
    data = records([*np.arange(3600), *np.arange(0, 1200, 0.5)])
    result = stream(data)
    assert_fits(result, data, 3600)
    assert result.window.late == 2400
    for result in (stream(data), fit("y ~ x", data, **MINUTES)):
        assert "being sent again" in doubts(result)[0]
    assert not doubts(stream(pl.concat([data, records(np.arange(3600, 3660))])))


@pytest.mark.parametrize("fast", [1, 2])
def test_a_few_partitions_whose_clocks_are_steadily_ahead(fast):
    honest = [records(np.arange(3600))] * 8
    result = stream(*honest, *[records(np.arange(0, 3600, 2) + 1500)] * fast)
    assert result.window.end <= START + 3660
    assert result.n >= 8 * 540 and doubts(result)


@pytest.mark.parametrize("share", [0.1, 1.0], ids=["one sender", "every sender"])
def test_a_short_window_and_clocks_that_are_a_few_minutes_fast(share):
    model, now = Model("y ~ x", time="ts", window="2m", step="10s"), time.time()
    seconds = np.arange(-900, 0, 0.1)
    is_fast = np.random.default_rng(0).random(len(seconds)) < share
    data = records(seconds + 240 * is_fast, start=now)
    parts = [data.filter(is_fast), data.filter(~is_fast)]
    result = combine(Block(model, k).update(part) for k, part in enumerate(parts))
    assert result.window.end - now == pytest.approx(240 if share == 1 else 0, abs=30)
    assert result.n > 800


def test_a_partition_that_runs_on_alone_is_followed_with_a_warning():
    partitions = [records(np.arange(3600)), *[records(np.arange(1200))] * 3]
    result = stream(*partitions)
    assert_fits(result, partitions[0], 3600)
    assert "followed a few partitions" in doubts(result)[0]


@pytest.mark.parametrize("seed", range(6))
def test_honest_traffic_of_any_pace_ends_at_its_newest_record(seed):
    rng = np.random.default_rng(seed)
    pause = [0.5, 5, 40][seed % 3]
    seconds = np.cumsum(rng.exponential(pause, 1500))
    seconds -= rng.exponential(20, 1500) * (rng.random(1500) < 0.2)  # Some come a little late.
    data, end = records(seconds), 60 * (seconds.max() // 60 + 1)
    for result in (stream(data[::2], data[1::2]), fit("y ~ x", data, **MINUTES)):
        assert_fits(result, data, end)
        assert not doubts(result)


def test_a_streams_end_is_never_far_ahead_of_the_present():
    start = 60 * (int(time.time()) // 60) - 1800
    honest = records(np.arange(1800), start=start)
    ahead = records(1800 + 2 * HOUR + np.arange(3000), slope=-1, start=start)
    data = pl.concat([honest, ahead])
    for result in (stream(data), fit("y ~ x", data, **MINUTES)):
        assert_fits(result, honest, 1800, start)
        assert "in the future" in doubts(result)[0]
    nothing = stream(ahead)
    assert (nothing.n, nothing.window.in_doubt) == (0, True)
    assert "Every record is dated in the future" in nothing.warnings[1]


def test_a_lone_trickle_at_the_present_is_followed_and_a_burst_in_a_replay_is_not():
    now = 60 * (int(time.time()) // 60) - START
    old = [records(np.arange(1800))] * 3
    trickle = records(now - 600 + np.arange(0, 600, 30))
    assert_fits(stream(pl.concat([old[0], trickle]), *old[1:]), trickle, now)
    burst = records(np.full(500, now))
    assert_fits(stream(pl.concat([old[0], burst]), *old[1:]), pl.concat(old), 1800)


def test_a_window_that_lacks_dropped_records_says_so():
    start = 60 * (int(time.time()) // 60) - 1800
    result = stream(records(np.arange(1800 + 1200), start=start))
    assert result.window.in_doubt
    assert any("lacks some of its records" in warning for warning in result.warnings)
