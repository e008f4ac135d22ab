"""Checked rows on disk, so that the source is parsed once and memory stays flat."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import IO

import numpy as np

from pasa_core.basics.arrays import Mask
from pasa_core.data.prepare import Prepared
from pasa_core.data.recode import recode
from pasa_core.data.rows import Rows
from pasa_core.errors import DataError
from pasa_core.folding.cells import Cells
from pasa_core.folding.plan import FoldPlan
from pasa_core.model import Model
from pasa_core.reporting.warnings import about_filter

# Given the first position and the number of records, says which are held out.
HeldOut = Callable[[int, int], Mask]

# Both limits are judgements.
# Up to this many cells, each model's exact fit costs less than a fit through a sample.
_MOST_CELLS = 2**14
# Cells replace the rows if each holds this many, on average.
_WORTH_POOLING = 2


class SpooledRows:
    """The training rows, or the held-out ones. Their `cells` are kept too, while they are few."""

    def __init__(self, model: Model, levels: list[list[str]], file: IO[bytes]) -> None:
        self.levels = levels
        self._model = model
        self._file = file
        self._sizes: list[int] = []
        self.total = 0.0  # of the outcome
        plan = replace(FoldPlan.of(model), robust=False, max_cells=_MOST_CELLS)
        self._cells: Cells | None = Cells(plan)

    @property
    def cells(self) -> Rows | None:
        """The rows as cells, if that makes them much fewer."""
        table = None if self._cells is None else self._cells.table
        return table if table and _WORTH_POOLING * len(table) <= len(self) else None

    def __len__(self) -> int:
        return sum(self._sizes)

    def write(self, rows: Rows) -> None:
        if not len(rows):
            return
        try:
            np.save(self._file, rows.values, allow_pickle=False)
            np.save(self._file, rows.codes, allow_pickle=False)
        except OSError as error:
            raise DataError(
                f"Cannot write the working copy of the rows: {error}. Point TMPDIR at a disk "
                "with 8 bytes free for each value."
            ) from error
        self._sizes.append(len(rows))
        self.total += float(rows.y.sum())
        if self._cells is not None and self._cells.take(rows):
            self._cells = None

    def read(self, on_progress: Callable[[float], None]) -> Iterator[Rows]:
        self._file.seek(0)
        weighted = self._model.weighted
        has_offset = bool(self._model.parsed.offsets)
        for i in range(len(self._sizes)):
            yield Rows(np.load(self._file), np.load(self._file), weighted, has_offset)
            on_progress((i + 1) / len(self._sizes))

    def view(self, model: Model) -> tuple[Callable[[Rows], Rows], list[list[str]]]:
        """How to cut rows down to a model's factors, and those factors' levels."""
        whole = self._model.parsed
        part = model.parsed
        if (whole.numeric, whole.categorical) == (part.numeric, part.categorical):
            return lambda rows: rows, self.levels
        numeric, categorical = whole.places_of(part)
        return lambda rows: rows.only(numeric, categorical), [self.levels[i] for i in categorical]


def split(
    model: Model, batches: Iterable[Prepared], held_out: HeldOut, files: tuple[IO[bytes], IO[bytes]]
) -> tuple[SpooledRows, SpooledRows, dict[str, int]]:
    """Write the rows to two files. Gives the training rows, the held-out ones and the skipped."""
    levels: list[list[str]] = [[] for _ in model.parsed.categorical]
    training, testing = (SpooledRows(model, levels, file) for file in files)
    position = 0
    skipped = Counter[str]()
    for prepared in batches:
        held = held_out(position, len(prepared.faults))[prepared.faults == 0]
        position += len(prepared.faults)
        skipped.update(prepared.skipped)
        if len(prepared.rows):
            rows, levels[:] = recode(model.parsed, prepared.rows, prepared.levels, levels)
            training.write(rows[~held])
            testing.write(rows[held])
    if not (len(training) and len(testing)):
        hints = [] if len(training) or len(testing) else about_filter(model, skipped)
        raise DataError(
            f"There are {len(training):,} usable training rows and {len(testing):,} held out, with "
            f"{dict(skipped) or 'none'} skipped. Selection needs some of each: check the data."
            + "".join(f" {hint}" for hint in hints)
        )
    return training, testing, dict(skipped)
