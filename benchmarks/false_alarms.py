"""How often is a true null rejected with no warning: with unequal clusters, and in a small arm?

Each run asks in five ways: the coefficient, the effect's difference and its ratio, `test`, and
whether `predict` misses the arm's true mean. A table gives the worst, and `--each` gives them all.
"""

import argparse
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

from benchmarks.replicate import print_table, replicate
from pasa_core import Block, Model, Result, combine, fit

FAMILIES = {"linear": "gaussian", "logistic": "binomial", "Poisson": "poisson"}
WAYS = ("coefficient", "difference", "ratio", "test", "predict")
TERM = "C(arm)[T.b]"

SHOCK, HUGE, SMALL = 0.5, 2000, 5
# The sizes of 50 clusters, or None for lognormal ones, and how many of the first are treated.
CLUSTERS = {
    "1 of 50 clusters, and it is huge": ([HUGE] + [SMALL] * 49, 1),
    "2 of 50, both huge": ([HUGE] * 2 + [SMALL] * 48, 2),
    "3 of 50, of equal size": ([40] * 50, 3),
    "5 of 50, one of them huge": ([HUGE] + [SMALL] * 49, 5),
    "25 of 50, of lognormal sizes": (None, 25),
    "25 of 50, of equal size": ([40] * 50, 25),
}
# The small arm's share of the users, the share who buy, and the σ of their log spend.
ARMS = [(0.5, 0.02, 1.5), (0.1, 0.2, 1.0), (0.1, 0.02, 1.5), (0.05, 0.01, 1.5), (0.02, 0.005, 0.0)]
USERS_AT_ONE_LOOK, USERS_IN_ALL, LOOKS = 20_000, 100_000, 40


class Answer(NamedTuple):
    given: bool
    alarm: bool
    warned: bool


def both_routes(data: pl.DataFrame, family: str, **settings: object) -> list[Result]:
    """From a file, and in one pass over two partitions. x has no effect: it makes rows distinct."""
    settings |= {"effects": ["arm"]}
    small = len(data) // 20  # The cells then hold under half the rows, and the rest are folded.
    model = Model("y ~ C(arm) + x", family, sample_size=small, batch_size=2 * small, **settings)
    blocks = [Block(model, k).update(data[k::2]) for k in range(2)]
    return [fit(model.formula, data, family, **settings), combine(blocks)]


def answers(result: Result, true_mean: float) -> list[Answer]:
    """Only the warnings that name the arm count, and a prediction or a test must have its own."""
    warned = any("arm" in warning for warning in result.warnings)
    (effect,) = result.effects
    test = result.test(f"{TERM} = 0")
    row = result.predict(pl.DataFrame({"arm": ["b"], "x": [0.0]})).row(0, named=True)
    has_limits = row["lower"] is not None
    misses = has_limits and not row["lower"] <= true_mean <= row["upper"]

    def of(p_value: float | None, is_warned: bool) -> Answer:
        return Answer(p_value is not None, p_value is not None and p_value < 0.05, is_warned)

    return [
        of(result[TERM].p_value, warned),
        of(effect.difference and effect.difference.p_value, warned),
        of(effect.ratio and effect.ratio.p_value, warned),
        of(test.p_value, bool(test.note)),
        Answer(has_limits, misses, bool(row["note"])),
    ]


def one_placebo(case: tuple[str, str, int]) -> list[list[Answer]]:
    design, family, seed = case
    rng = np.random.default_rng(seed)
    sizes, treated = CLUSTERS[design]
    cluster = np.repeat(np.arange(50), sizes or np.ceil(rng.lognormal(3, 1, 50)).astype(int))
    rng.shuffle(cluster)
    shock = rng.normal(0, SHOCK, 50)[cluster]
    y, true_mean = {
        "gaussian": (5 + shock + rng.normal(size=len(shock)), 5.0),
        "binomial": (rng.binomial(1, expit(shock)), 0.5),
        "poisson": (rng.poisson(np.exp(shock)), np.exp(SHOCK**2 / 2)),
    }[family]
    arm = np.where(cluster < treated, "b", "a")
    data = pl.DataFrame({"y": y, "arm": arm, "x": rng.normal(size=len(y)), "c": cluster})
    return [answers(result, true_mean) for result in both_routes(data, family, cluster="c")]


def users(arms: tuple[float, float, float], family: str, count: int, seed: int):
    """An A/A test and its true mean. The logistic model is of whether a user buys at all."""
    share, buyers, sigma = arms
    rng = np.random.default_rng(seed)
    arm, buys = np.where(rng.random(count) < share, "b", "a"), rng.random(count) < buyers
    sigma = 0.0 if family == "binomial" else sigma
    y = buys * np.exp(sigma * rng.normal(size=count))
    data = pl.DataFrame({"y": y, "arm": arm, "x": rng.normal(size=count)})
    return data, buyers * np.exp(sigma**2 / 2)


def one_look(case: tuple[tuple[float, float, float], str, int]) -> list[list[Answer]]:
    arms, family, seed = case
    data, true_mean = users(arms, family, USERS_AT_ONE_LOOK, seed)
    return [answers(result, true_mean) for result in both_routes(data, family, robust=True)]


def table(one, designs: dict[str, object], runs: int, each: bool) -> None:
    """A cell has the false alarms with no warning, from a file and in one pass."""
    rows = []
    for label, design in designs.items():
        cells, overall = [], []
        for family in FAMILIES.values():
            found = np.array(replicate(one, [(design, family, seed) for seed in range(runs)]))
            given, alarm, warned = np.moveaxis(found, -1, 0)  # each is [run, route, way]
            silent = (alarm & ~warned).mean(axis=0)
            shown = silent if each else silent.max(axis=1, keepdims=True)
            cells.append(" / ".join(" ".join(f"{rate:.1%}" for rate in route) for route in shown))
            overall.append([part[:, 0, 0].mean() for part in (given, alarm, warned)])
        rows.append([label, *cells, *(f"{rate:.1%}" for rate in overall[0])])
    header = [f"{runs} runs, file / one pass", *FAMILIES, "linear: tested", "significant", "warned"]
    print_table(header, rows)


def clusters(runs: int, each: bool) -> None:
    table(one_placebo, {name: name for name in CLUSTERS}, runs, each)


def labelled_arms() -> dict[str, object]:
    return {f"{arms[0]:.0%} of users, {arms[1]:.1%} buy, σ = {arms[2]}": arms for arms in ARMS}


def small_arm(runs: int, each: bool) -> None:
    table(one_look, labelled_arms(), runs, each)


def one_watch(case: tuple[tuple[float, float, float], str, float, int]) -> bool:
    """Whether an anytime interval of the effect ever excludes none. Arm b keeps the share
    `lift` of its buyers."""
    arms, family, lift, seed = case
    data, _ = users(arms, family, USERS_IN_ALL, seed)
    kept = np.random.default_rng([seed, 1]).random(len(data)) < lift
    data = data.with_columns(y=data["y"] * pl.Series(kept | (data["arm"] == "a").to_numpy()))
    block = Block(Model("y ~ C(arm)", family, robust=True, effects=["arm"]))
    for part in data.iter_slices(USERS_IN_ALL // LOOKS):
        (effect,) = combine([block.update(part)]).effects
        for contrast, none in ((effect.difference, 0), (effect.ratio, 1)):
            limits = contrast and contrast.anytime_ci
            if limits and not limits[0] <= none <= limits[1]:
                return True
    return False


def anytime(runs: int, _: bool) -> None:
    rows = []
    for label, arms in labelled_arms().items():
        cells = []
        for family in FAMILIES.values():
            rates = (
                np.mean(replicate(one_watch, [(arms, family, lift, s) for s in range(runs)]))
                for lift in (1.0, 0.5)
            )
            cells.append(" / ".join(f"{rate:.1%}" for rate in rates))
        rows.append([label, *cells])
    print_table([f"{runs} runs: no effect / half the buyers lost", *FAMILIES], rows)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (clusters, small_arm, anytime)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help=f"Any of {', '.join(parts)}.")
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--each", action="store_true", help=f"Give each of: {', '.join(WAYS)}.")
    args = parser.parse_args()
    for name in args.only or parts:
        parts[name](args.runs, args.each)
