"""`pasa fit --rolling`: a file's coefficients over time, as a table, CSV or JSON."""

import csv
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec

from pasa_core.files import ReadOptions
from pasa_core.fitting.rolling import rolling
from pasa_core.reporting.path import PathPoint
from pasa_core.results.text import figure, moment, table
from pasa_services.cli.output import FORMULA_START, print_json, progress_bar, say

_HEADER = ("end", "n", "term", "estimate", "std_error", "lower", "upper")


def print_rolling(
    formula: str,
    files: list[str],
    settings: dict[str, Any],
    reading: ReadOptions,
    form: str,
    save: Path | None,
) -> None:
    """`save` gets the last window's result."""
    with progress_bar() as progress:
        points, last = rolling(formula, files, options=reading, progress=progress, **settings)
    if form == "json":
        print_json({"points": msgspec.to_builtins(points)})
    elif form == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(_HEADER)
        for end, n, term, *figures in _rows(points, last.model.timezone):
            writer.writerow([end, n, re.sub(FORMULA_START, r"'\1", term), *figures])
    else:
        rows = _rows(points, last.model.timezone)
        cells = [[end, f"{n:,}", term, *map(figure, figures)] for end, n, term, *figures in rows]
        print("\n".join(table([_HEADER, *cells], left=(0, 2))), flush=True)
    say("Note: ", last.notes)
    say("Warning (last window): ", last.warnings)
    if save:
        last.save(save)


def _rows(points: Sequence[PathPoint], zone: str) -> list[list[Any]]:
    return [
        [
            moment(p.end or 0, zone),
            p.n,
            term,
            band.estimate,
            band.std_error,
            *(band.ci or [None] * 2),
        ]
        for p in points
        for term, band in p.coefficients.items()
    ]
