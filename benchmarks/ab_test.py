"""The A/B guide's model, watched as its users return: false alarms, and what a covariate saves."""

import argparse

import numpy as np
import polars as pl
from scipy.special import expit

from benchmarks.replicate import print_table, replicate
from pasa_core import Block, Model, combine

USERS, EVENTS, LOOKS, PARTITIONS = 20_000, 24_000, 20, 2
ADJUSTED = "converted ~ C(arm) + past_visits"


def events(seed: int) -> pl.DataFrame:
    """The arms do not differ. A user's habit shows in their visits before the test."""
    rng = np.random.default_rng(seed)
    habit, activity = rng.normal(size=USERS), rng.lognormal(size=USERS)
    users = pl.DataFrame(
        {
            "user": np.arange(USERS),
            "arm": pl.Series(["a", "b"]).gather(rng.integers(2, size=USERS)),
            "past_visits": rng.binomial(14, expit(habit)),
        }
    )
    who = rng.choice(USERS, EVENTS, p=activity / activity.sum())
    return users[who].with_columns(converted=rng.binomial(1, expit(1.5 * habit[who] - 2)))


def watch(model: Model, data: pl.DataFrame, looks: int) -> list:
    """The lift at each look."""
    blocks, seen = [Block(model, k) for k in range(PARTITIONS)], []
    for part in data.iter_slices(EVENTS // looks):
        for k, block in enumerate(blocks):
            block.update(part.filter(pl.col("user") % PARTITIONS == k))
        seen.append(combine(blocks).effects[0].ratio)
    return seen


def one_run(seed: int) -> list[float]:
    data, settings = events(seed), {"effects": ["arm"], "anytime_n": EVENTS // 3}
    found = []
    for model, looks in (
        (Model(ADJUSTED, "binomial", **settings), LOOKS),
        (Model(ADJUSTED, "binomial", cluster="user", **settings), LOOKS),
        (Model("converted ~ C(arm)", "binomial", cluster="user", **settings), 1),
    ):
        seen = watch(model, data, looks)
        alarms = [
            any(limits and not limits[0] <= 1 <= limits[1] for limits in intervals)
            for intervals in ([seen[-1].ci], [r.ci for r in seen], [r.anytime_ci for r in seen])
        ]
        found.append([*alarms, seen[-1].estimate, seen[-1].std_error ** 2])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    report(np.array(replicate(one_run, range(parser.parse_args().runs))))


def report(found: np.ndarray) -> None:
    means, spreads = found.mean(axis=0), found[:, :, 3].var(axis=0, ddof=1)
    print_table(
        [f"false alarms in {len(found)} runs", "ci, at the end", "ci, at any look", "anytime_ci"],
        [
            [name, *(f"{share:.1%}" for share in means[i, :3])]
            for i, name in enumerate(["no cluster", "clustered by user"])
        ],
    )
    print_table(
        ["the lift's standard error", "reported", "over the runs"],
        [
            [name, f"{np.sqrt(means[i, 4]):.2%}", f"{np.sqrt(spreads[i]):.2%}"]
            for i, name in ((2, "arm alone"), (1, "with past_visits"))
        ],
    )


if __name__ == "__main__":
    main()
