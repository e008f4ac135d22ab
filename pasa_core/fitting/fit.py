"""`pasa_core.fit`."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from pasa_core.errors import ModelError, suggest
from pasa_core.files import ReadOptions, Table, open_table
from pasa_core.fitting.binding import bind, spell_out
from pasa_core.fitting.constants import about_constants, with_constants
from pasa_core.fitting.passes import Passes, Progress, reader
from pasa_core.fitting.theta import FIRST_THETA, fit_with_theta, lacks_theta
from pasa_core.fitting.workers import start_workers
from pasa_core.model import Model, check_count
from pasa_core.results.result import Result


def no_progress(stage: str, done: float) -> None:
    """Shows nothing."""


def markers_of(options: ReadOptions | None) -> dict[str, list[str]]:
    """What counted as missing in the fit, so that predictions can read their data alike."""
    return {"na": [*map(str, options.na)], "keep_na": [*options.keep_na]} if options else {}


def model_for(
    formula: str, family: str, table: Table, settings: dict[str, Any], also: Sequence[str] = ()
) -> Model:
    known = [field.name for field in fields(Model)]
    for key in settings.keys() - set(known):
        raise ModelError(f"There is no setting {key!r}. {suggest(key, known)}")
    if isinstance(settings.get("anchor"), Result):
        settings = {**settings, "anchor": settings["anchor"].predictor}
    rest = dict(settings)
    anchor = rest.pop("anchor", None)
    model = Model(spell_out(formula, table, rest), family, **rest)
    model = bind(model, table, also)
    return replace(model, formula=with_constants(model, table)[0], anchor=anchor)


def fit(
    formula: str,
    data: object,
    family: str = "gaussian",
    *,
    blocks: int = 4,
    passes: int | None = None,
    by_block: bool = False,
    options: ReadOptions | None = None,
    progress: Progress = no_progress,
    **settings: Any,
) -> Result:
    """Fit a GLM to a path, a glob, several of them, or a pandas, polars or Arrow table.

    `settings` are those of `Model`, such as link, weights, robust and level. `passes` is the most
    to take: by default, as many as bring approx_error under 0.02 standard errors.
    """
    check_count("blocks", blocks, 1, 100_000)
    with open_table(data, options) as table, start_workers(blocks) as workers:
        start = {"theta": FIRST_THETA} if lacks_theta(family, settings) else {}
        model = model_for(formula, family, table, settings | start)
        read = reader(model, table, progress)
        run = Passes(read, workers, blocks, passes, by_block).fit
        result = fit_with_theta(model, run, lambda: read(1)) if start else run(model)
        notes = [*table.notes, *about_constants(model), *result.notes]
        return replace(result, notes=notes, markers=markers_of(options))
