"""`pasa select`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from pasa_core.files import ReadOptions
from pasa_services.cli import options
from pasa_services.cli.output import check_save, print_json, progress_bar, say


@options.with_flags(settings=options.model_settings, reading=options.read_options)
def select(
    formula: options.Formula,
    files: options.Files,
    *,
    settings: dict[str, Any],
    order: Annotated[int, Option(help="Try interactions of up to this many variables.")] = 3,
    candidate: Annotated[list[str] | None, Option(help="Another term to try. Repeatable.")] = None,
    max_steps: Annotated[int | None, Option(help="Stop after adding this many terms.")] = None,
    holdout: Annotated[float, Option(help="The share of rows held out for scoring.")] = 0.25,
    holdout_last: Annotated[
        bool, Option("--holdout-last", help="Hold out the last rows, not a hashed share.")
    ] = False,
    seed: Annotated[int, Option(help="Seeds the hash that picks the held-out rows.")] = 0,
    cutoff: Annotated[
        list[float] | None, Option(help="Compare errors here. Repeatable. [default: 0.1, 0.05]")
    ] = None,
    blocks: options.Blocks = 4,
    write_model: Annotated[Path | None, Option(help="Add the winner to this models.toml.")] = None,
    name: Annotated[str, Option(help="The winner's name in models.toml.")] = "selected",
    save: Annotated[Path | None, Option(help="Save the winner here, for `pasa predict`.")] = None,
    as_json: options.AsJson = False,
    reading: ReadOptions,
) -> None:
    """Add interactions to a base formula, one at a time, by their score on held-out rows."""
    import pasa_core
    from pasa_services.models_file import append_model, check_can_append

    check_save(save)
    if write_model:
        check_can_append(write_model, name)
    with progress_bar() as progress:
        found = pasa_core.select(
            formula,
            files,
            order=order,
            candidates=candidate or (),
            max_steps=max_steps,
            holdout=holdout,
            holdout_last=holdout_last,
            seed=seed,
            cutoffs=cutoff or (0.1, 0.05),
            blocks=blocks,
            options=reading,
            progress=progress,
            **settings,
        )
    if as_json:
        print_json(found.to_dict())
    else:
        print(replace(found, result=replace(found.result, warnings=[])).summary(), flush=True)
    say("Note: ", found.result.notes)
    say("Warning: ", found.result.warnings)
    if write_model:
        append_model(write_model, name, found.result.model)
    if save:
        found.result.save(save)
