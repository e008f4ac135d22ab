"""Fits of tables that are already in memory. Peers get a ready matrix, and PASA a DataFrame."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import pasa_core
from benchmarks.datasets import PAPER_ROWS, distance, formula_of, mle, normal_table
from benchmarks.peers import LINEAR, LOGISTIC, fit_peer
from benchmarks.replicate import print_table
from benchmarks.timing import Timed, interleave, verdict
from pasa_core.arrays import Floats
from pasa_services.demo.flights import load_flights


def ours(formula: str, table: object, family: str) -> Floats:
    return np.array([c.estimate for c in pasa_core.fit(formula, table, family).coefficients], float)


def report(
    title: str, found: dict[str, Timed], off: Callable[[Floats], str], target: float
) -> None:
    own = found["PASA"].seconds
    rows = [
        [name, f"{t.seconds:.3f}", f"{t.seconds / own:.1f}", f"{t.megabytes:.0f}", off(t.answer)]
        for name, t in found.items()
    ]
    print_table([title, "seconds", "× PASA", "peak MB added", "SEs from the MLE"], rows)
    fastest = min(t.seconds for name, t in found.items() if name != "PASA")
    verdict("Fastest peer ÷ PASA", fastest / own, target)


def dense(rows: int, columns: int, family: str) -> None:
    table = normal_table(rows, columns, family)
    x, y = table.drop("y").to_numpy(), table["y"].to_numpy()
    peers = list(LOGISTIC if family == "binomial" else LINEAR)
    peers += ["statsmodels"] * (family == "binomial" and rows == PAPER_ROWS)
    tools = {"PASA": partial(ours, formula_of(table), table, family)}
    found = interleave(tools | {peer: partial(fit_peer, peer, x, y, family) for peer in peers})
    off = partial(distance, reference=mle(x, y, family))
    report(f"{family}, {rows:,} × {columns}", found, off, 4 if family == "binomial" else 3)
    if "statsmodels" in found:
        verdict("statsmodels ÷ PASA", found["statsmodels"].seconds / found["PASA"].seconds, 40)


def logistic() -> None:
    dense(PAPER_ROWS, 7, "binomial")
    dense(500_000, 50, "binomial")


def linear() -> None:
    dense(PAPER_ROWS, 7, "gaussian")
    dense(500_000, 50, "gaussian")


def categorical() -> None:
    table, factors = load_flights().drop_nulls("late"), ["carrier", "origin", "dest", "month"]
    formula = "late ~ carrier + origin + dest + C(month) + hour + distance"
    x = table.select(*factors, "hour", "distance").to_pandas()
    x, y = x.astype(dict.fromkeys(factors, "category")), table["late"].to_numpy().astype(float)
    found = interleave(
        {
            "PASA": partial(ours, formula, x.assign(late=y), "binomial"),
            "glum": partial(fit_peer, "glum", x, y, "binomial"),
        }
    )
    # The one flight to LEX is separated, so the MLE is that of the others.
    expanded = pd.concat(
        [pd.get_dummies(x[factors], drop_first=True), x[["hour", "distance"]]], axis=1
    )
    finite, rest = np.r_[True, expanded.columns != "dest_LEX"], ~expanded.pop("dest_LEX")
    reference = mle(expanded[rest].to_numpy(float), y[rest], "binomial")
    report(f"flights, {len(finite)} columns", found, lambda b: distance(b[finite], reference), 1)
