"""`pasa fit` on a 10-million-row file, against a script that reads with polars and fits."""

import compileall
import json
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

import pasa_core
import pasa_services
from benchmarks.datasets import distance, formula_of, mle, normal_table
from benchmarks.peers import LOGISTIC
from benchmarks.replicate import print_table
from benchmarks.timing import interleave, verdict
from pasa_core.basics.arrays import Floats

ROWS = 10_000_000

# A child's peak counts its parent's memory at the fork, so a small process starts the command.
_MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
)


def run(*args: object) -> tuple[object, float]:
    """What a module printed as JSON, and its peak memory in MB."""
    command = [sys.executable, "-S", "-c", _MEASURE, sys.executable, "-m", *map(str, args)]
    answer, peak = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()
    return json.loads(answer), float(peak)


def _ours(formula: str, path: Path) -> tuple[object, float]:
    result, peak = run("pasa_services", "fit", formula, path, "--family", "binomial", "--json")
    return [c["estimate"] for c in result["coefficients"]], peak


def _compare(formula: str, path: Path, reference: tuple[Floats, Floats]) -> None:
    tools = {"pasa fit": partial(_ours, formula, path)}
    tools |= {f"polars, {peer}": partial(run, "benchmarks.peers", peer, path) for peer in LOGISTIC}
    found = interleave(tools, rounds=3)
    own = found["pasa fit"]
    rows = [
        [
            name,
            f"{t.seconds:.2f}",
            f"{t.seconds / own.seconds:.1f}",
            f"{t.answer[1]:.0f}",
            distance(np.array(t.answer[0]), reference),
        ]
        for name, t in found.items()
    ]
    title = f"{path.suffix[1:]}, {ROWS:,} × 7, {path.stat().st_size / 1e6:.0f} MB"
    print_table([title, "seconds", "× PASA", "peak MB", "SEs from the MLE"], rows)
    verdict(
        "Fastest peer ÷ PASA",
        min(t.seconds for t in found.values() if t is not own) / own.seconds,
        2.5 if path.suffix == ".csv" else 2,
    )
    verdict("PASA's peak MB", own.answer[1], 500, at_most=True)


def files() -> None:
    for package in (pasa_core, pasa_services):  # as installing does, and has done for the peers
        compileall.compile_dir(package.__path__[0], quiet=1)
    table = normal_table(ROWS, 7, "binomial").select(pl.all().round(6)).cast({"y": pl.Int64})
    reference = mle(table.drop("y").to_numpy(), table["y"].to_numpy(), "binomial")
    with TemporaryDirectory() as scratch:
        for name, write in (("data.parquet", table.write_parquet), ("data.csv", table.write_csv)):
            write(path := Path(scratch, name))
            _compare(formula_of(table), path, reference)
