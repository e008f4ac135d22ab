"""Is approx_error honest, and do anytime intervals hold when looked at after every batch?"""

import argparse
from functools import cache
from itertools import product

import numpy as np
import polars as pl
import statsmodels.api as sm
from scipy.special import expit

from benchmarks.replicate import print_table, replicate
from pasa_core import Block, Model, combine
from pasa_core.basics.arrays import Floats
from pasa_services.demo.flights import load_flights
from tests.support.reference import column, glm

FLIGHT_MODELS = {
    "late": ("late ~ C(carrier) + C(origin) + hour + distance + C(month)", "binomial"),
    "over 4 hours late": ("very ~ C(origin) + hour + distance + C(month)", "binomial"),
    "quarter hours, quasi-Poisson": (
        "quarters ~ C(carrier) + C(origin) + hour + distance + C(month)",
        "quasipoisson",
    ),
    "the same, with the time of day": (
        "quarters ~ C(carrier) + C(origin) + clock + distance + C(month)",
        "quasipoisson",
    ),
}
LAYOUTS = ("dealt in date order", "date ranges", "key = carrier", "key = origin")
BETA = np.array([0.2, -0.2, 0.2])
LOOKS, BATCH = 100, 500
_ROUNDING = 1e-6


@cache
def _flights() -> pl.DataFrame:
    very, quarters = (pl.col("arr_delay") > 240).cast(pl.Int8), pl.col("dep_delay").clip(0) // 15
    # A time of its own for each flight leaves too many distinct rows for the cells.
    clock = pl.col("hour") + pl.int_range(pl.len()).shuffle(seed=0) / pl.len()
    return load_flights().drop_nulls().with_columns(very=very, quarters=quarters, clock=clock)


@cache
def _reference(name: str) -> object:
    formula, family = FLIGHT_MODELS[name]
    if family == "binomial":
        return glm(formula, _flights())
    return glm(formula, _flights(), sm.families.Poisson(), scale="X2")


def _partition_of(layout: str, rng: np.random.Generator) -> Floats:
    flights = _flights()
    position = np.arange(len(flights))
    if not layout.startswith("key"):
        return position % 8 if layout.startswith("dealt") else position * 8 // len(flights)
    keys = flights[layout.removeprefix("key = ")].rank("dense").to_numpy()
    return rng.integers(8, size=keys.max() + 1)[keys]


def one_layout(case: tuple[str, str, int]) -> Floats:
    """Each coefficient's distance from the MLE, in approx_errors and in standard errors; its
    standard error's relative distance; and whether the result is exact.

    The seed sets the sampling draws, and which keys share a partition.
    """
    name, layout, seed = case
    model, reference = Model(*FLIGHT_MODELS[name]), _reference(name)
    partitions = _partition_of(layout, np.random.default_rng(seed))
    result = combine(
        Block(model, 8 * seed + k).update(_flights().filter(partitions == k)) for k in range(8)
    )
    terms = reference.params.index
    off = np.abs(column(result, "estimate", terms) - reference.params.to_numpy())
    errors = reference.bse.to_numpy()
    allowed = np.maximum(column(result, "approx_error", terms), _ROUNDING * errors)
    spread = np.abs(column(result, "std_error", terms) / errors - 1)
    return np.array([off / allowed, off / errors, spread, 0 * off + result.exact])


def approximation(seeds: int) -> None:
    cases = list(product(FLIGHT_MODELS, LAYOUTS, range(seeds)))
    found = replicate(one_layout, cases)
    rows = []
    for i in range(0, len(cases), seeds):
        ratios, errors, spreads, exact = np.array(found[i : i + seeds]).transpose(1, 0, 2)
        worst = errors.max(axis=1)
        rows.append(
            [
                *cases[i][:2],
                f"{exact.mean():.0%}",
                f"{np.median(worst):.3f}",
                f"{worst.max():.3f}",
                f"{spreads.max():.2%}",
                f"{(ratios <= 4).mean():.1%}",
            ]
        )
    distances = ["worst term, SEs: median", "largest", "worst standard error"]
    print_table(["model", "layout", "exact", *distances, "within 4 × approx_error"], rows)
    ratios = np.concatenate([each[0] for each in found])
    print(f"In all, {(ratios <= 4).mean():.2%} of {len(ratios):,} were within 4 × approx_error.\n")


def one_stream(case: tuple[str, int]) -> Floats:
    """For each coefficient, whether its anytime interval ever missed, and its ordinary one."""
    family, seed = case
    rng, missed = np.random.default_rng(seed), np.zeros((2, 3), bool)
    model = Model("y ~ a + b", family, batch_size=BATCH, sample_size=500, anytime_n=2000)
    blocks = [Block(model, k) for k in range(2)]
    for look in range(LOOKS):
        a, b = rng.normal(size=BATCH), rng.binomial(1, 0.3, BATCH)
        eta = BETA[0] + BETA[1] * a + BETA[2] * b
        draw = {"gaussian": rng.normal, "poisson": lambda eta: rng.poisson(np.exp(eta))}
        y = draw.get(family, lambda eta: rng.binomial(1, expit(eta)))(eta)
        blocks[look % 2].update(pl.DataFrame({"y": y, "a": a, "b": b}))
        limits = np.array([(c.anytime_ci, c.ci) for c in combine(blocks).coefficients]).T
        missed |= (limits[0] > BETA) | (limits[1] < BETA)
    return missed


def anytime(runs: int) -> None:
    rows = []
    for family in ("gaussian", "binomial", "poisson"):
        missed = np.array(replicate(one_stream, [(family, seed) for seed in range(runs)]))
        each = ", ".join(f"{share:.1%}" for share in missed[:, 0].mean(axis=0))
        rows.append([family, f"{missed[:, 0].mean():.1%}", each, f"{missed[:, 1].mean():.1%}"])
    print_table(
        [
            f"{runs} runs, {LOOKS} looks",
            "anytime ever missed",
            "by coefficient",
            "ordinary ever missed",
        ],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--runs", type=int, default=400)
    args = parser.parse_args()
    approximation(args.seeds)
    if args.runs:
        anytime(args.runs)
