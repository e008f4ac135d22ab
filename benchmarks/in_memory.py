"""Fits of tables that are already in memory. Peers get the form that suits them, ready made."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import polars as pl

import pasa_core
from benchmarks.datasets import PAPER_ROWS, click_table, distance, formula_of, mle, normal_table
from benchmarks.peers import PEERS, fit_clustered, fit_groups, fit_peer, fit_polars_ds
from benchmarks.replicate import print_table
from benchmarks.timing import Timed, interleave, verdict
from pasa_core.basics.arrays import Floats
from pasa_services.demo.flights import load_flights

FLOOR = "floor: "


def ours(formula: str, table: object, family: str, key: str = "estimate", **more: str) -> Floats:
    link = "log" if family == "gamma" else None
    result = pasa_core.fit(formula, table, family, link=link, **more)
    return np.array([getattr(c, key) for c in result.coefficients], float)


def report(
    title: str, found: dict[str, Timed], off: Callable[[Floats], str], target: float
) -> None:
    own = found["PASA"].seconds
    gaps = {name: off(t.answer) for name, t in found.items() if not name.startswith(FLOOR)}
    rows = [
        [
            name,
            f"{t.seconds:.3f}",
            f"{t.seconds / own:.1f}",
            f"{t.megabytes:.0f}",
            gaps.get(name, ""),
        ]
        for name, t in found.items()
    ]
    print_table([title, "seconds", "× PASA", "peak MB added", "off by"], rows)
    peers = (t.seconds for name, t in found.items() if not name.startswith(("PASA", FLOOR)))
    verdict("Fastest peer ÷ PASA", min(peers) / own, target)


def compare(table: pl.DataFrame, family: str, target: float, **others: Callable) -> None:
    x, y = table.drop("y").to_numpy(), table["y"].to_numpy()
    tools = {"PASA": partial(ours, formula_of(table), table, family), **others}
    tools |= {peer: partial(fit_peer, peer, x, y, family) for peer in PEERS[family]}
    tools |= {f"{FLOOR}X'X": lambda: x.T @ x, f"{FLOOR}a read": table.sum}
    off = partial(distance, reference=mle(x, y, family))
    report(f"{family}, {len(y):,} × {x.shape[1]}", interleave(tools), off, target)


def logistic() -> None:
    compare(normal_table(PAPER_ROWS, 7, "binomial"), "binomial", 8)
    compare(normal_table(500_000, 50, "binomial"), "binomial", 4.5)


def counts_and_sizes() -> None:
    for family in ("poisson", "gamma"):
        compare(normal_table(PAPER_ROWS, 7, family), family, 8)


def linear() -> None:
    for shape in ((PAPER_ROWS, 7), (500_000, 50)):
        table = normal_table(*shape, "gaussian")
        compare(table, "gaussian", 3, **{"polars-ds": partial(fit_polars_ds, table)})


def discrete() -> None:
    table = click_table(PAPER_ROWS)
    compare(table, "binomial", 2, **{"polars group_by, glum": partial(fit_groups, table)})


def _flights(factors: list[str]) -> pd.DataFrame:
    table = load_flights().drop_nulls("late").with_columns(day=pl.col("month") * 31 + pl.col("day"))
    frame = table.select(*factors, "hour", "distance", "late", "day").to_pandas()
    return frame.astype(dict.fromkeys(factors, "category"))


def categorical() -> None:
    frame = _flights(factors := ["carrier", "origin", "dest", "month"])
    formula = "late ~ carrier + origin + dest + C(month) + hour + distance"
    x, y = frame.drop(columns=["late", "day"]), frame["late"].to_numpy(float)
    found = interleave(
        {
            "PASA": partial(ours, formula, frame, "binomial"),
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


def clustered() -> None:
    """The answers are standard errors, and are held against statsmodels'."""
    frame = _flights(["carrier", "origin", "month"])
    formula = "late ~ C(carrier) + C(origin) + C(month) + hour + distance"
    tools = {"PASA": partial(ours, formula, frame, "binomial", "std_error", cluster="day")}
    tools |= {t: partial(fit_clustered, t, formula, frame) for t in ("pyfixest", "statsmodels")}
    found = interleave(tools, rounds=3)
    right = np.sort(found["statsmodels"].answer)
    report("flights by day", found, lambda se: f"{np.abs(np.sort(se) / right - 1).max():.2%}", 5)
