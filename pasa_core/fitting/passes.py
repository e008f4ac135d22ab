"""Fold the data and combine, again and again until the approximation is negligible."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from pasa_core.combining.estimate import Estimate
from pasa_core.errors import DataError
from pasa_core.files import Table
from pasa_core.fitting.dealer import Chunk, without_copies
from pasa_core.fitting.reading import prepare_strictly, table_columns
from pasa_core.fitting.source import Pass, PassSource
from pasa_core.fitting.workers import Workers
from pasa_core.folding.plan import FoldPlan
from pasa_core.model import Model
from pasa_core.model.checks import check_count
from pasa_core.reporting.effects import roughness
from pasa_core.reporting.report import Report, own_estimate
from pasa_core.reporting.warnings import ROUGH_AIC
from pasa_core.reporting.window import WindowChoice, choose_for_a_file
from pasa_core.results.fields import fitted
from pasa_core.results.parts import worst_approximation
from pasa_core.results.result import Result
from pasa_core.times.calendar import DAY

# Called with the name of a stage and the share of it that is done.
Progress = Callable[[str, float], None]

# A fit has settled when approx_error is this many standard errors, which no test can feel, and
# sampling moves the standard errors by this share, which keeps them within 1% of `glm`'s.
TARGET, _TARGET_ERRORS = 0.02, 0.002
# Clustered errors that sampling moves by less than this are within 0.5% without their own pass.
_CLUSTERS_CLOSE = 0.001
# Effects that sampling moves by less than this many standard errors are surely within 0.05.
_EFFECTS_CLOSE = 0.01
_MOST_PASSES = 8


def read_chunks(
    model: Model, table: Table, on_progress: Callable[[float], None], latest: float | None = None
) -> Iterator[Chunk]:
    once = without_copies(model)
    for columns in table_columns(table, model, on_progress):
        yield once(partial(prepare_strictly, model, columns, latest))


def reader(model: Model, table: Table, progress: Progress) -> Callable[[int], Iterator[Chunk]]:
    """Reads afresh for each numbered pass. Pass 0 is the one that finds a window's end."""
    latest = time.time() + DAY

    def read(number: int) -> Iterator[Chunk]:
        stage = f"pass {number}" if number else "finding the end"
        return read_chunks(model, table, partial(progress, stage), latest)

    return read


def no_usable_row(empty: Result) -> DataError:
    """An empty result's first warning is meant for a stream. The others give the cause."""
    return DataError(" ".join(["No row can be used.", *empty.warnings[1:]]))


def _is_settled(result: Result, found: Estimate) -> bool:
    """Whether another pass would change nothing that matters, or could not be judged."""
    if result.std_error_accuracy is None or not FoldPlan.of(result.model).sample_size:
        return True
    ratio, _ = worst_approximation(result.coefficients)
    close = ratio < TARGET and found.uncertainty.sampling_error < _TARGET_ERRORS
    close &= not found.aic_error > ROUGH_AIC
    return close and (result.converged or result.exact) and found.checking_move is None


@dataclass(frozen=True)
class Passes:
    """`most` limits the passes, and `choice` is the window, once a first pass has found it."""

    source: PassSource
    workers: Workers
    most: int | None = None
    by_block: bool = False
    choice: WindowChoice | None = None

    def __post_init__(self) -> None:
        if self.most is not None:
            check_count("passes", self.most, 1, 100)

    def fit(self, model: Model) -> Result:
        if model.panes is None:
            return self._settle(model)
        choice = choose_for_a_file(model, model.panes, self.source.timelines())
        return replace(self, choice=choice)._settle(model)

    @property
    def span(self) -> range | None:
        return None if self.choice is None else self.choice.panes

    def _settle(self, model: Model) -> Result:
        anchored, passes, notes, counts, probed = model, 0, [], set[int](), False
        while True:
            passes += 1
            blocks = self.source.fold(anchored, Pass(passes, self.span))
            report = Report(anchored, blocks, self.workers.map, choice=self.choice)
            if probed and report.found is not None:
                report.found = replace(report.found, checking_move=None)
            result, found = report.result(), report.found
            if found is None:
                raise no_usable_row(result)
            if len(counts := counts | {result.n}) > 1:
                raise DataError("The data changed between passes. Fit a copy, or use --passes 1.")
            if (settled := _is_settled(result, found)) or passes == (self.most or _MOST_PASSES):
                break
            probed |= found.checking_move is not None
            beta = found.beta if found.checking_move is None else found.beta + found.checking_move
            anchored = replace(model, anchor=replace(result.predictor, beta=beta))
        if self.most is None and not settled:
            notes.append(_unsettled(result, found, passes))
        rough = found.meat and (found.meat.merged or found.meat.error > _CLUSTERS_CLOSE)
        if rough and passes != self.most:
            passes += 1
            meat = self.source.meat(model.distribution, fitted(result), Pass(passes, self.span))
            report.found = found.with_meat(meat)
            result = report.result()
        rough_effects = roughness(report.averages, report.found or found) > _EFFECTS_CLOSE
        if rough_effects and passes != self.most:
            passes += 1
            report.averages = self.source.averages(report.fit, Pass(passes, self.span))
            result = report.result()
        own = self.workers.map(partial(own_estimate, result), blocks) if self.by_block else []
        return replace(
            result, model=model, passes=passes, blocks=own, warnings=result.warnings + notes
        )


def _unsettled(result: Result, found: Estimate, passes: int) -> str:
    ratio, term = worst_approximation(result.coefficients)
    left = f"the approx_error of {term} is {ratio:.2g} standard errors"
    if ratio < TARGET:
        left = f"the standard errors may be off by {found.uncertainty.sampling_error:.1%}"
    if ratio < TARGET and found.aic_error > ROUGH_AIC:
        left = f"the AIC has a standard error of {found.aic_error:.2g}"
    return (
        f"After {passes} passes the fit has not settled: {left}. Raise the sample size or the "
        "number of passes."
    )
