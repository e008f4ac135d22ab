"""Fit and score many models, with one read of the training rows and one of the held-out rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.basics.limits import MAX_COLUMNS
from pasa_core.data.layout import Layout
from pasa_core.data.predictor import Predictor
from pasa_core.data.prepare import Prepared
from pasa_core.data.rows import Rows
from pasa_core.errors import DataError
from pasa_core.fitting.dealer import Dealer, LazyChunk
from pasa_core.fitting.passes import Passes, Progress
from pasa_core.fitting.source import LocalSource
from pasa_core.fitting.workers import Workers
from pasa_core.folding.partition import PartitionState
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.summary import Summary
from pasa_core.formula import Term
from pasa_core.model import Model
from pasa_core.native.design import make_design
from pasa_core.reporting.report import combine_states
from pasa_core.results.result import Result
from pasa_core.selection.candidates import with_terms
from pasa_core.selection.scores import Auc, CutoffComparison, Deviance, ErrorCounts
from pasa_core.selection.spool import SpooledRows

# Candidates are folded together in one design. Past this many new columns, two cost less.
# The figure is a judgement.
_GROUP_COLUMNS = 96


@dataclass(frozen=True)
class CandidateGroup:
    """Candidates, and the model that holds them all."""

    union: Model
    terms: list[Term]


@dataclass(frozen=True)
class Trials:
    """Fits models to the training rows, and scores them on the held-out ones."""

    training: SpooledRows
    testing: SpooledRows
    workers: Workers
    blocks: int
    progress: Progress

    def width(self, model: Model) -> int:
        return Layout(model.parsed, [len(names) for names in self.training.view(model)[1]]).width

    def fit(self, model: Model, stage: str) -> Result:
        """Fit a model to the training rows, as `pasa_core.fit` would."""
        cut, levels = self.training.view(model)

        def read(number: int) -> Iterator[LazyChunk]:
            for rows in self.training.read(partial(self.progress, stage)):
                yield partial(Prepared.all_usable, cut(rows), levels)

        return Passes(LocalSource(read, self.workers, self.blocks), self.workers).fit(model)

    def group(self, current: Model, terms: list[Term]) -> list[CandidateGroup]:
        """Share the candidates out into groups, each of which can be folded as one design."""
        used = self.width(current)
        room = min(_GROUP_COLUMNS, MAX_COLUMNS - used)
        groups: list[list[Term]] = []
        filled = room
        for term in terms:
            needed = self.width(with_terms(current, [term])) - used
            if filled + needed > room or not groups:
                groups.append([])
                filled = 0
            groups[-1].append(term)
            filled += needed
        return [CandidateGroup(with_terms(current, group), group) for group in groups]

    def fit_candidates(
        self, current: Result, groups: list[CandidateGroup], stage: str
    ) -> dict[Term, Result | str]:
        """Fit the current model with each candidate added. Text says why one has no fit.

        Each group is folded at the current fit, and a candidate's state is a part of its group's.
        """
        if (cells := self.training.cells) is not None:
            self.progress(stage, 0)
            models = {t: with_terms(current.model, [t]) for group in groups for t in group.terms}
            return {t: _fit_or_why(m, [self._holding(m, cells)]) for t, m in models.items()}
        dealers = []
        for group in groups:
            anchored = replace(group.union, anchor=current.predictor.widened(group.union.parsed))
            dealers.append(
                (Dealer(anchored, self.blocks, self.workers), *self.training.view(anchored))
            )
        for rows in self.training.read(partial(self.progress, stage)):
            for dealer, cut, levels in dealers:
                dealer.deal(partial(Prepared.all_usable, cut(rows), levels))
        fits: dict[Term, Result | str] = {}
        for group, (dealer, _, _) in zip(groups, dealers, strict=True):
            fit_one = partial(_fit_candidate, current.model, dealer.finish())
            fits |= zip(group.terms, self.workers.map(fit_one, group.terms), strict=True)
        return fits

    def _holding(self, model: Model, cells: Rows) -> PartitionState:
        """A state that holds these cells exactly."""
        state = PartitionState(model)
        (cut, levels) = self.training.view(model)
        state.summaries[0] = Summary(FoldPlan.of(model), 0)
        state.summaries[0].hold(cut(cells), levels)
        return state

    def score(self, sets: Sequence[tuple[Model, list[Predictor]]], stage: str) -> list[float]:
        """The held-out score of every predictor, in order.

        Each set is a model, and predictors whose terms are among its own.
        """
        bins = 2**16 if sum(len(predictors) for _, predictors in sets) <= 128 else 2**13
        linear_predictors = [
            _LinearPredictors(self.testing, model, predictors) for model, predictors in sets
        ]
        scores: list[list[Auc | Deviance]] = [
            [self._empty_score(model, bins) for _ in predictors] for model, predictors in sets
        ]
        cells = self.testing.cells
        for rows in [cells] if cells else self.testing.read(partial(self.progress, stage)):
            for predictors_of_set, of_set in zip(linear_predictors, scores, strict=True):
                pairs = zip(of_set, predictors_of_set.of(rows), strict=True)
                self.workers.map(partial(_add, rows), pairs)
        return [score.value() for of_set in scores for score in of_set]

    def _empty_score(self, model: Model, bins: int) -> Auc | Deviance:
        family = model.distribution
        n = len(self.training)
        if not model.binary:
            return Deviance(family)
        return Auc(round(family.link.eta(family.safe_mean(self.training.total / n, n))), bins)

    def compare(
        self, base: Result, chosen: Result, cutoffs: Sequence[float]
    ) -> list[CutoffComparison]:
        """Count both models' mistakes on the held-out rows, at each cutoff."""
        predictors = _LinearPredictors(
            self.testing, chosen.model, [base.predictor, chosen.predictor]
        )
        comparisons = [
            CutoffComparison(cutoff, ErrorCounts(), ErrorCounts(), ErrorCounts())
            for cutoff in cutoffs
        ]
        for rows in self.testing.read(partial(self.progress, "comparing")):
            base_mean, mean = chosen.model.distribution.link.mean(predictors.of(rows))
            for comparison in comparisons:
                comparison.add(base_mean, mean, rows)
        return comparisons


def _fit_candidate(current: Model, blocks: list[PartitionState], term: Term) -> Result | str:
    model = with_terms(current, [term])
    return _fit_or_why(model, [block.restricted(model) for block in blocks])


def _fit_or_why(model: Model, states: list[PartitionState]) -> Result | str:
    try:
        return combine_states(model, states, brief=True)
    except DataError as error:
        return str(error)


class _LinearPredictors:
    """Several linear predictors from one design matrix."""

    def __init__(self, rows: SpooledRows, model: Model, predictors: list[Predictor]) -> None:
        self._cut, levels = rows.view(model)
        self._layout = Layout(model.parsed, [len(names) for names in levels])
        wide = [predictor.widened(model.parsed) for predictor in predictors]
        self._centre = wide[0].centre
        self._betas = np.array([p.beta_for(self._layout, levels, self._centre) for p in wide]).T

    def of(self, rows: Rows) -> Floats:
        etas = make_design(self._layout, self._cut(rows), self._centre).times_matrix(self._betas)
        return etas if rows.offset is None else etas + rows.offset


def _add(rows: Rows, pair: tuple[Auc | Deviance, Floats]) -> None:
    pair[0].add(pair[1], rows)
