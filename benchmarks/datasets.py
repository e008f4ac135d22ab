"""Simulated data, and a plain Newton fit as the reference for every tool."""

import numpy as np
import polars as pl
from scipy.special import expit

from pasa_core.arrays import Floats

PAPER_ROWS = 3_367_000


def normal_table(rows: int, columns: int, family: str, seed: int = 0) -> pl.DataFrame:
    """As in the paper's simulation: normals with pairwise correlation 0.5, and β = ±0.2."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.5) * (rng.normal(size=(columns, rows)) + rng.normal(size=rows))
    eta = 0.2 - 0.2 * (-1.0) ** np.arange(columns) @ x
    y = rng.binomial(1, expit(eta)) if family == "binomial" else eta + rng.normal(size=rows)
    return pl.DataFrame({"y": y.astype(float), **{f"x{i}": x[i] for i in range(columns)}})


def click_table(rows: int, seed: int = 0) -> pl.DataFrame:
    """Shaped like the paper's application. Three interactions are planted: see PLANTED."""
    rng = np.random.default_rng(seed)
    count = rng.poisson(3, rows)
    n = (count - count.mean()) / count.std()
    a, b, c, d, e = (1.0 * (rng.random(rows) < share) for share in (0.5, 0.4, 0.3, 0.45, 0.35))
    eta = -2.5 + 0.3 * n + 0.2 * (a - b + c - d + e) + 0.4 * n * a - 0.7 * b * c + 0.6 * a * d * e
    y = 1.0 * rng.binomial(1, expit(eta))
    return pl.DataFrame({"y": y, "n": n, "a": a, "b": b, "c": c, "d": d, "e": e})


PLANTED = {"n:a", "b:c", "a:d:e"}


def formula_of(table: pl.DataFrame) -> str:
    return "y ~ " + " + ".join(table.columns[1:])


def mle(x: Floats, y: Floats, family: str) -> tuple[Floats, Floats]:
    """Coefficients, the intercept first, and their standard errors."""
    x = np.column_stack([np.ones(len(y)), x])
    beta, step = np.zeros(x.shape[1]), np.inf
    while np.abs(step).max() > 1e-9:
        mu = expit(x @ beta) if family == "binomial" else x @ beta
        weight = mu * (1 - mu) if family == "binomial" else 1.0
        covariance = np.linalg.inv((x.T * weight) @ x)
        step = covariance @ (x.T @ (y - mu))
        beta = beta + step
    dispersion = 1.0 if family == "binomial" else ((y - mu) ** 2).sum() / (len(y) - len(beta))
    return beta, np.sqrt(dispersion * covariance.diagonal())


def distance(beta: Floats, reference: tuple[Floats, Floats]) -> str:
    return f"{np.abs((beta - reference[0]) / reference[1]).max():.1g}"
