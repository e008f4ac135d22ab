"""Rerun the simulation of Hector, Luo and Song, beside their published figures.

N = 100,000; an intercept and four standard normals with pairwise correlation 0.5.
"""

import argparse
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import expit

from benchmarks.replicate import print_table, replicate
from pasa_core import Model
from pasa_core.basics.arrays import Floats
from pasa_core.data.frames import FrameColumns
from pasa_core.data.prepare import prepare
from pasa_core.folding.partition import PartitionState
from pasa_core.reporting.report import combine_states

N = 100_000
BETA = np.array([0.2, -0.2, 0.2, -0.2, 0.2])


class Row(NamedTuple):
    """`published` is mean absolute error, mean SE and empirical SE (× 1000), and coverage."""

    family: str
    blocks: int
    batches: int
    published: tuple[float, float, float, float] | None
    estimator: str = "paper"


ROWS = [
    Row("gaussian", 1, 1, (3.067, 3.833, 3.822, 0.950)),
    Row("gaussian", 10, 10, (3.067, 3.832, 3.823, 0.950)),
    Row("gaussian", 100, 1, (3.070, 3.829, 3.827, 0.948)),
    Row("gaussian", 1000, 1, (3.101, 3.792, 3.859, 0.947)),
    Row("binomial", 1, 1, (6.251, 7.817, 7.831, 0.952)),
    Row("binomial", 100, 1, (6.311, 7.842, 7.778, 0.952)),
    Row("binomial", 10, 10, (6.256, 7.823, 7.819, 0.953)),
    Row("binomial", 10, 100, (6.262, 7.827, 7.809, 0.955)),
    Row("binomial", 100, 10, (6.844, 7.885, 7.692, 0.935)),
    Row("binomial", 100, 10, None, "corrected"),
]
# A linear block is its own least squares whatever Q is. These check that, on one data set.
OTHER_Q = [(1, 1), (1, 1000), (2, 10), (3, 10)]


def simulate(seed: int) -> FrameColumns:
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.5) * (rng.normal(size=(4, N)) + rng.normal(size=N))
    eta = BETA[0] + BETA[1:] @ x
    outcomes = {"gaussian": eta + rng.normal(size=N), "binomial": rng.binomial(1, expit(eta))}
    return FrameColumns(pl.DataFrame(dict(zip("abcd", x, strict=True)) | outcomes))


def estimate(row: Row, data: FrameColumns) -> Floats:
    """Estimates, standard errors, and whether each interval covers the truth."""
    size = N // row.blocks
    model = Model(
        f"{row.family} ~ a + b + c + d",
        row.family,
        estimator=row.estimator,
        batch_size=size // row.batches,
        sample_size=256,
    )
    rows, blocks = prepare(model, data).rows, [PartitionState(model, k) for k in range(row.blocks)]
    for k, block in enumerate(blocks):
        block.add(rows[k * size : (k + 1) * size], [])
    found = combine_states(model, blocks, brief=True).coefficients
    estimates, errors, low, high = np.array([(c.estimate, c.std_error, *c.ci) for c in found]).T
    return np.array([estimates, errors, (low <= BETA) & (high >= BETA)])


def one_replication(seed: int) -> Floats:
    data = simulate(seed)
    return np.array([estimate(row, data) for row in ROWS])


def describe(row: Row, runs: Floats) -> list[object]:
    estimates, errors, covered = runs.transpose(1, 0, 2)
    absolute, count = np.abs(estimates - BETA).mean(axis=1), len(runs)
    spread = estimates.std(axis=0, ddof=1).mean()
    ours = [
        f"{1000 * absolute.mean():.3f} ± {1000 * absolute.std() / np.sqrt(count):.3f}",
        f"{1000 * errors.mean():.3f}",
        f"{1000 * spread:.3f}",
        f"{covered.mean():.3f} ± {covered.mean(axis=1).std() / np.sqrt(count):.3f}",
    ]
    if row.published:
        ours = [f"{text} ({theirs:.3f})" for text, theirs in zip(ours, row.published, strict=True)]
    name = "linear" if row.family == "gaussian" else "logistic"
    return [name, row.estimator, row.blocks, row.batches, *ours]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    runs = np.array(replicate(one_replication, range(parser.parse_args().replications)))
    header = ["model", "estimator", "K", "Q", "abs. error", "mean SE", "empirical SE", "coverage"]
    print_table(header, (describe(row, runs[:, i]) for i, row in enumerate(ROWS)))
    data = simulate(0)
    gap = max(
        np.abs(estimate(ROWS[i]._replace(batches=q), data) - runs[0, i]).max() for i, q in OTHER_Q
    )
    print(f"Linear rows with the paper's other values of Q differ by at most {gap:.1e}.")


if __name__ == "__main__":
    main()
