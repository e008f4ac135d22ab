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
    """Fit the window at each step, and print its coefficients as "table", "csv" or "json".

    The last window's result gives the notes and the warnings, and is the one that is saved.
    """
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
    """One row under `_HEADER` for each window and term."""
    rows = []
    for point in points:
        end = moment(point.end or 0, zone)
        for term, band in point.coefficients.items():
            lower, upper = band.ci or (None, None)
            rows.append([end, point.n, term, band.estimate, band.std_error, lower, upper])
    return rows
