"""Fold the data and combine, again and again until the approximation is negligible."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from pasa_core.combining.report import combine_states, own_estimate
from pasa_core.data.columns import wanted_kinds
from pasa_core.data.frames import FrameColumns
from pasa_core.data.prepare import prepare
from pasa_core.errors import DataError
from pasa_core.files import Table
from pasa_core.fitting.dealer import Chunk, Dealer, chunk_rows
from pasa_core.fitting.workers import Workers
from pasa_core.model import Model, check_count
from pasa_core.results.parts import worst_approximation
from pasa_core.results.result import Result

# Called with the name of a stage and the share of it that is done.
Progress = Callable[[str, float], None]

TARGET = 0.02  # approx_error, in standard errors
_TARGET_ERRORS = 0.002  # relative sampling error of the standard errors
_MOST_PASSES = 8


def read_chunks(
    model: Model, table: Table, on_progress: Callable[[float], None]
) -> Iterator[Chunk]:
    for frame in table.batches(wanted_kinds(model.fields), on_progress):
        for part in frame.iter_slices(chunk_rows(model)):
            yield partial(prepare, model, FrameColumns(part))


def is_settled(result: Result) -> bool:
    """Whether another pass would change nothing that matters, or could not be judged."""
    if result.std_error_accuracy is None or not result.model.rows_sampled:
        return True
    ratio, _ = worst_approximation(result.coefficients)
    close = ratio < TARGET and result.std_error_accuracy < _TARGET_ERRORS
    return close and (result.converged or result.exact)


@dataclass(frozen=True)
class Passes:
    """`read` gives the data afresh, and is told the number of the pass."""

    read: Callable[[int], Iterable[Chunk]]
    workers: Workers
    blocks: int
    most: int | None = None
    by_block: bool = False

    def __post_init__(self) -> None:
        if self.most is not None:
            check_count("passes", self.most, 1, 100)

    def fit(self, model: Model) -> Result:
        result = self._one(model, 1)
        while result.passes < (self.most or _MOST_PASSES) and not is_settled(result):
            earlier = result
            result = self._one(replace(model, anchor=result.predictor), result.passes + 1)
            if result.n != earlier.n:
                raise DataError("The data changed between passes. Fit a copy, or use --passes 1.")
        notes = []
        if self.most is None and not is_settled(result):
            ratio, term = worst_approximation(result.coefficients)
            notes.append(
                f"After {result.passes} passes the fit has not settled: the approx_error of {term} "
                f"is {ratio:.2g} standard errors. Raise the sample size or the number of passes."
            )
        return replace(result, model=model, warnings=result.warnings + notes)

    def _one(self, model: Model, number: int) -> Result:
        dealer = Dealer(model, self.blocks, self.workers)
        for chunk in self.read(number):
            dealer.deal(chunk)
        blocks = dealer.finish()
        result = combine_states(model, blocks, self.workers.map)
        if not result.n:
            raise DataError(" ".join(["No row can be used.", *result.warnings[1:]]))
        own = self.workers.map(partial(own_estimate, result), blocks) if self.by_block else []
        return replace(result, passes=number, blocks=own)
