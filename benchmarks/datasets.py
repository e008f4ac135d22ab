"""Simulated data, and a plain Newton fit as the reference for every tool."""

import numpy as np
import polars as pl
from scipy.special import expit

from pasa_core.basics.arrays import Floats

PAPER_ROWS = 3_367_000


def normal_table(rows: int, columns: int, family: str, seed: int = 0) -> pl.DataFrame:
    """As in the paper's simulation: normals with pairwise correlation 0.5, and β = ±0.2."""
    rng = np.random.default_rng(seed)
    x = np.sqrt(0.5) * (rng.normal(size=(columns, rows)) + rng.normal(size=rows))
    eta = 0.2 - 0.2 * (-1.0) ** np.arange(columns) @ x
    y = {
        "gaussian": lambda: eta + rng.normal(size=rows),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "gamma": lambda: rng.gamma(2, np.exp(eta) / 2),
    }[family]()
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
    """Coefficients, the intercept first, and their standard errors. Gamma has the log link."""
    x = np.column_stack([np.ones(len(y)), x])
    beta, step = np.zeros(x.shape[1]), np.inf
    while np.abs(step).max() > 1e-9:
        mu = {"binomial": expit, "gaussian": np.positive}.get(family, np.exp)(x @ beta)
        weight = {"binomial": mu * (1 - mu), "poisson": mu}.get(family, 1.0)
        score = y / mu - 1 if family == "gamma" else y - mu
        covariance = np.linalg.inv((x.T * weight) @ x)
        step = covariance @ (x.T @ score)
        beta = beta + step
    dispersion = score @ score / (len(y) - len(beta)) if family in ("gaussian", "gamma") else 1.0
    return beta, np.sqrt(dispersion * covariance.diagonal())


def distance(beta: Floats, reference: tuple[Floats, Floats]) -> str:
    return f"{np.abs((beta - reference[0]) / reference[1]).max():.1g}"
