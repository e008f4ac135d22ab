"""Do clustered errors keep their promises: placebos, few clusters, anytime intervals, memory?"""

import argparse
from functools import cache

import numpy as np
import polars as pl
from scipy.special import expit

from benchmarks.replicate import print_table, replicate
from pasa_core import Block, Model, combine, fit
from pasa_services.demo.flights import load_flights
from tests.support.reference import clustered, error_ratio

DEMO = "late ~ C(carrier) + C(origin) + hour + distance + C(month)"
PLACEBO = "late ~ placebo + C(origin) + hour + distance"
LOOKS, BATCH = 50, 1000


@cache
def flights() -> pl.DataFrame:
    return (
        load_flights()
        .drop_nulls()
        .with_columns(
            pl.col("origin").cast(pl.Enum(["EWR", "JFK", "LGA"])),
            day=pl.col("ts").str.head(10).rank("dense").cast(pl.Int64) - 1,
            aircraft=pl.col("tailnum").rank("dense").cast(pl.Int64) - 1,
            dealt=pl.int_range(pl.len()) % 8,
        )
    )


def one_pass(model: Model, parts: list[pl.DataFrame]):
    return combine(Block(model, k).update(part) for k, part in enumerate(parts))


def accuracy(_: int) -> None:
    data, rows = flights(), []
    for by in ("day", "aircraft"):
        reference, model = clustered(DEMO, data, data[by]), Model(DEMO, "binomial", cluster=by)
        keys = ("dealt", "carrier", "origin")
        results = [one_pass(model, data.partition_by(key)) for key in keys]
        results.append(fit(DEMO, data, "binomial", cluster=by))
        rows.append(
            [
                f"{by} ({data[by].n_unique():,})",
                *(f"{error_ratio(r, reference):.2%} ({r.std_error_accuracy:.2%})" for r in results),
            ]
        )
    print_table(["clusters", "dealt", "key = carrier", "key = origin", "a file"], rows)


def one_placebo(case: tuple[str, int]) -> list[bool]:
    by, seed = case
    units = flights()[by].to_numpy()
    treated = np.random.default_rng(seed).integers(2, size=units.max() + 1)
    data = flights().with_columns(placebo=treated[units])
    results = [
        fit(PLACEBO, data, "binomial", robust=True, passes=1),
        fit(PLACEBO, data, "binomial", cluster=by, passes=1),
    ]
    return [result["placebo"].p_value < 0.05 for result in results]


def placebos(runs: int) -> None:
    rows = []
    for by in ("day", "aircraft"):
        rejected = np.mean(replicate(one_placebo, [(by, seed) for seed in range(runs)]), axis=0)
        rows.append([by, *(f"{share:.1%}" for share in rejected)])
    print_table([f"{runs} placebos, given to each", "robust", "clustered"], rows)


def one_month(seed: int) -> dict[str, float | None]:
    """28 days of the flights, with terms that are made up and so have no effect."""
    rng = np.random.default_rng(seed)
    days = rng.choice(365, 28, replace=False)
    data = flights().filter(pl.col("day").is_in(days.tolist()))[::4]
    place = np.argsort(days)[np.searchsorted(np.sort(days), data["day"].to_numpy())]
    data = data.with_columns(
        half=place % 2,
        weekday=place % 7,
        noise=rng.normal(size=len(data)),
        wide=rng.integers(16, size=len(data)),
        uneven=data["carrier"].shuffle(seed),
    )
    formula = "late ~ half + C(weekday) + noise + C(wide) + uneven + hour"
    result = fit(formula, data, "binomial", cluster="day")
    tests = {test.term: test.p_value for test in result.term_tests}
    return {
        "a treatment of half the days": tests["half"],
        "one weekday against another": result["C(weekday)[T.3]"].p_value,
        "the weekday term": tests["C(weekday)"],
        "a number that varies within days": tests["noise"],
        "a term of 15 coefficients": tests["C(wide)"],
        "the carriers, shuffled": tests["uneven"],
    }


def few_clusters(runs: int) -> None:
    found, rows = replicate(one_month, range(runs)), []
    for name in found[0]:
        given = np.array([each[name] for each in found if each[name] is not None])
        rejected = f"{(given < 0.05).mean():.1%}" if len(given) else "-"
        rows.append([name, f"{len(given) / runs:.0%}", rejected])
    print_table([f"28 days, {runs} runs", "reported", "rejected"], rows)


def users_of(stream: str, rng: np.random.Generator) -> np.ndarray:
    position = np.arange(n := LOOKS * BATCH)
    if stream == "50,000 users who return unevenly":
        weights = rng.lognormal(0, 1.5, 50_000)
        return rng.choice(50_000, n, p=weights / weights.sum())
    return {
        "a new user in each record": position,
        "sessions of ten records": position // 10,
        "500 users who return for ever": rng.integers(500, size=n),
        "100 days in sequence": position * 100 // n,
    }[stream]


def one_stream(case: tuple[str, int]) -> list[bool]:
    """Whether a true null ever left the anytime interval: unclustered, and clustered."""
    stream, seed = case
    user = users_of(stream, rng := np.random.default_rng(seed))
    arm, taste = rng.integers(2, size=user.max() + 1), rng.normal(size=user.max() + 1)
    data = pl.DataFrame({"user": user, "arm": arm[user], "y": rng.binomial(1, expit(taste[user]))})
    missed = []
    for by in (None, "user"):
        block = Block(Model("y ~ arm", "binomial", cluster=by, anytime_n=10_000))
        looks = (
            combine([block.update(part)])["arm"].anytime_ci for part in data.iter_slices(BATCH)
        )
        missed.append(any(limits and not limits[0] <= 0 <= limits[1] for limits in looks))
    return missed


def anytime(runs: int) -> None:
    rows = []
    for stream in (
        "a new user in each record",
        "sessions of ten records",
        "50,000 users who return unevenly",
        "500 users who return for ever",
        "100 days in sequence",
    ):
        missed = np.mean(replicate(one_stream, [(stream, seed) for seed in range(runs)]), axis=0)
        rows.append([stream, *(f"{share:.1%}" for share in missed)])
    print_table([f"{runs} runs, {LOOKS} looks", "unclustered", "clustered"], rows)


def many_users(_: int) -> None:
    """Each user has two records. The exact error of a mean is from the users' own sums."""
    rng, block, rows = np.random.default_rng(0), Block(Model("y ~ 1", cluster="user")), []
    sums = []
    for million in range(1, 11):
        user = np.tile(np.arange(10**6) + million * 10**6, 2)
        y = np.tile(rng.normal(size=10**6), 2) + rng.normal(size=2 * 10**6)
        block.update(pl.DataFrame({"user": user, "y": y}))
        sums.append(y.reshape(2, -1).sum(axis=0))
        exact = np.concatenate(sums).std() / np.sqrt(million * 10**6) / 2
        off = combine([block])["Intercept"].std_error / exact - 1
        if million in (1, 3, 10):
            rows.append([f"{million} million", f"{len(block.to_bytes()) / 1e3:.0f}", f"{off:+.1%}"])
    print_table(["users", "state, kB", "standard error off by"], rows)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (accuracy, placebos, few_clusters, anytime, many_users)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"Any of {', '.join(parts)}.")
    parser.add_argument("--runs", type=int, default=1000)
    args = parser.parse_args()
    for name in args.only or parts:
        parts[name](args.runs)
