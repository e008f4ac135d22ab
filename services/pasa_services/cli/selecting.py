"""`pasa select`: search for the interactions that improve a model."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pasa_core.files import ReadOptions
from pasa_services.cli import options
from pasa_services.cli.command import Heading
from pasa_services.cli.options import flag
from pasa_services.cli.output import check_save, print_json, progress_bar, say


@options.with_flags(settings=options.model_settings, reading=options.read_options)
def select(
    formula: options.FormulaText,
    files: options.Files,
    *,
    settings: dict[str, Any],
    order: Annotated[
        int, flag(Heading.SEARCH, "Try interactions of up to this many variables.")
    ] = 3,
    candidate: Annotated[
        list[str] | None, flag(Heading.SEARCH, "Another term to try. Repeatable.")
    ] = None,
    max_steps: Annotated[
        int | None, flag(Heading.SEARCH, "Stop after adding this many terms.")
    ] = None,
    holdout: Annotated[
        float, flag(Heading.SCORING, "The share of rows held out for scoring.")
    ] = 0.25,
    holdout_last: Annotated[
        bool, flag(Heading.SCORING, "Hold out the last rows, not a hashed share.", "--holdout-last")
    ] = False,
    seed: Annotated[
        int, flag(Heading.SCORING, "The seed of the hash that picks the held-out rows.")
    ] = 0,
    cutoff: Annotated[
        list[float] | None,
        flag(
            Heading.SCORING,
            "A cutoff at which errors are compared. Repeatable.  [default: 0.1, 0.05]",
        ),
    ] = None,
    blocks: options.Blocks = 4,
    write_model: Annotated[
        Path | None, flag(Heading.OUTPUT, "Add the chosen model to this models.toml.")
    ] = None,
    name: Annotated[
        str, flag(Heading.OUTPUT, "The chosen model's name in models.toml.")
    ] = "selected",
    save: Annotated[
        Path | None,
        flag(Heading.OUTPUT, "Save the chosen model's result here, for `pasa predict`."),
    ] = None,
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
        selection = pasa_core.select(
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
        print_json(selection.to_dict())
    else:
        # The warnings are left out of the summary, since they go to standard error.
        without_warnings = replace(selection.result, warnings=[])
        print(replace(selection, result=without_warnings).summary(), flush=True)
    say("Note: ", selection.result.notes)
    say("Warning: ", selection.result.warnings)
    if write_model:
        append_model(write_model, name, selection.result.model)
    if save:
        selection.result.save(save)
