"""The path of a windowed model through a file: the fit of the window that each pane ends."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pasa_core.errors import ModelError
from pasa_core.files import ReadOptions, open_table
from pasa_core.fitting.fit import model_for, no_progress
from pasa_core.fitting.passes import Progress, no_usable_row, reader
from pasa_core.fitting.source import LocalSource, Pass
from pasa_core.fitting.span import about_the_end
from pasa_core.fitting.survey import Survey
from pasa_core.fitting.workers import start_workers
from pasa_core.folding.partition import PartitionState
from pasa_core.limits import MAX_ROLLING_PANES
from pasa_core.reporting.path import PathPoint, point_of
from pasa_core.reporting.report import Report, window_ending
from pasa_core.results.result import Result


class Rolling(NamedTuple):
    """`last` is the newest window's result. Its warnings also count the doubtful earlier ones."""

    points: list[PathPoint]
    last: Result


def rolling(
    formula: str,
    data: object,
    family: str = "gaussian",
    *,
    options: ReadOptions | None = None,
    progress: Progress = no_progress,
    **settings: Any,
) -> Rolling:
    """Every pane is folded once, as in a stream, and held until the end."""
    if not settings.get("window"):
        raise ModelError("A rolling fit needs a window. Add one, such as --window 28d --time ts.")
    with open_table(data, options) as table, start_workers(1) as workers:
        model = model_for(formula, family, Survey(table), settings)
        source = LocalSource(reader(model, table, progress), workers, 1)
        counts = source.count_panes()
        if len(counts) > MAX_ROLLING_PANES:
            raise ModelError(
                f"The rows fall in {len(counts):,} panes, and a rolling fit takes up to "
                f"{MAX_ROLLING_PANES:,}. Choose a longer step, or start later with since."
            )
        span = range(min(counts, default=0), max(counts, default=0) + 1)
        states = source.fold(model, Pass(1, span))
        last = Report(model, states, workers.map).result()
        if not last.n:
            raise no_usable_row(last)
        points, doubtful = [], 0
        for result in _earlier(states, sorted(counts)[:-1], progress):
            points.append(point_of(result))
            doubtful += not result.converged
        warnings = [*last.warnings, *about_the_end(model, counts)]
        if doubtful:
            warnings.append(f"{doubtful:,} earlier windows did not converge. Lengthen the window.")
        last = replace(last, warnings=warnings, notes=list(table.notes))
        return Rolling([*points, point_of(last)], last)


def _earlier(
    states: Sequence[PartitionState], panes: Sequence[int], progress: Progress
) -> Iterator[Result]:
    """A window that has too few rows for a fit leaves a gap."""
    for done, pane in enumerate(panes):
        progress("windows", done / len(panes))
        if result := window_ending(states[0].model, states, pane + 1):
            yield result
