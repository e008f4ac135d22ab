"""Forward selection at the paper's size, against the same search looping over a peer."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

import pasa_core
from benchmarks.datasets import PAPER_ROWS, PLANTED, click_table, formula_of
from benchmarks.peers import LOGISTIC, fit_peer
from benchmarks.replicate import print_table
from benchmarks.timing import verdict
from benchmarks.whole_command import run


def _one_model(table: pl.DataFrame, terms: list[str], peer: str) -> tuple[float, float]:
    """The held-out AUC, and the seconds to fit and score. Building the matrix is not counted."""
    products = [
        pl.fold(pl.lit(1.0), lambda a, b: a * b, term.split(":")).alias(term) for term in terms
    ]
    x, y = table.select(products).to_numpy(order="c"), table["y"].to_numpy()
    cut, started = len(y) - round(len(y) / 4), time.perf_counter()
    beta = fit_peer(peer, x[:cut], y[:cut], "binomial")
    return roc_auc_score(y[cut:], x[cut:] @ beta[1:]), time.perf_counter() - started


def selection() -> None:
    table = click_table(PAPER_ROWS)
    started = time.perf_counter()
    found = pasa_core.select(formula_of(table), table, "binomial", holdout_last=True)
    seconds, terms = time.perf_counter() - started, [step.term for step in found.path[1:]]

    steps, gap, fastest = [1, 2, 3, 12, 24, len(terms)], 0.0, []
    for step in steps:
        runs = [_one_model(table, table.columns[1:] + terms[:step], peer) for peer in LOGISTIC]
        gap = max(gap, abs(runs[0][0] - found.path[step].score))
        fastest.append(min(taken for _, taken in runs))
    each = np.interp(range(1, len(found.path)), steps, fastest)
    loop = each @ [step.models_tried for step in found.path[1:]]
    rows = [
        ["PASA", f"{seconds:.0f}"],
        [f"the fastest peer, from its times at steps {steps}", f"{loop:.0f}"],
    ]
    print_table([f"{found.models_tried} models, {PAPER_ROWS:,} rows", "seconds"], rows)
    print(f"First terms: {', '.join(terms[:3])}. Planted: {', '.join(sorted(PLANTED))}.\n")
    verdict("Planted terms among the first three", len(PLANTED & set(terms[:3])), 3)
    verdict("Largest gap to scikit-learn's AUC", gap, 1e-4, at_most=True)
    verdict("Loop ÷ PASA", loop / seconds, 5)
    _memory(table)


def _memory(table: pl.DataFrame) -> None:
    rows = []
    with TemporaryDirectory() as scratch:
        for copies in (1, 10):
            pl.concat([table] * copies).write_parquet(path := Path(scratch, "clicks.parquet"))
            flags = ["--family", "binomial", "--max-steps", 1, "--json"]
            _, peak = run("pasa_services", "select", formula_of(table), path, *flags)
            rows.append([f"{copies * len(table):,}", f"{peak:.0f}"])
    print_table(["rows", "peak MB of pasa select, first step"], rows)
