"""Walk the path: at each step, add the candidate that scores best."""

import math
from dataclasses import replace
from itertools import combinations

from pasa_core.basics.limits import MAX_COLUMNS
from pasa_core.errors import DataError
from pasa_core.formula import Term
from pasa_core.formula.terms import term_name
from pasa_core.reporting.warnings import listed
from pasa_core.results.parts import worst_approximation
from pasa_core.results.result import Result
from pasa_core.selection.candidates import with_terms
from pasa_core.selection.outcome import Dropped, SelectionStep
from pasa_core.selection.trials import Trials

# A winner further than this from its own MLE, in standard errors, is fitted again in full.
# The figure is a judgement.
_REFIT = 0.25


def _having(result: Result, status: str) -> list[str]:
    return [c.term for c in result.coefficients if c.status == status]


def _shortfall(result: Result) -> int:
    """The rank that the terms would have on data with every cell filled, less the rank they have.

    Not every aliased column counts: a term that lacks its margins is coded with some to spare.
    """
    layout = result.predictor.layout
    parts = {
        (frozenset(span.numeric), frozenset(factors))
        for span in layout.spans
        for size in range(len(span.categorical) + 1)
        for factors in combinations(span.categorical, size)
    }
    if layout.formula.intercept:
        parts.add((frozenset(), frozenset()))
    full = sum(math.prod(layout.counts[i] - 1 for i in factors) for _, factors in parts)
    return full - sum(c.status != "aliased" for c in result.coefficients)


def _objection(current: Result, candidate: Result) -> str | None:
    """Why a candidate is poorly identified, if it is."""
    if candidate.df_residual == current.df_residual:
        return "aliased: it adds nothing to the terms already in the model"
    worse = {
        "aliased": _shortfall(candidate) > _shortfall(current),
        "separated": len(_having(candidate, "separated")) > len(_having(current, "separated")),
    }
    for status, is_worse in worse.items():
        if is_worse:
            before = _having(current, status)
            added = [term for term in _having(candidate, status) if term not in before]
            return f"{status}: {listed(added, 3)}"
    if any(c.std_error is None for c in candidate.coefficients if c.status == "ok"):
        return "too few rows for its standard errors"
    return "the fit does not converge" if candidate.exact and not candidate.converged else None


class SearchPath:
    """The models that a forward selection has reached, and the candidates that remain."""

    def __init__(self, trials: Trials, base: Result, candidates: list[Term]) -> None:
        self._trials = trials
        self.remaining = candidates
        self._sign = 1 if base.model.binary else -1  # A high AUC is good, and a low deviance.
        self.fits = [base]
        self.steps = [SelectionStep(None, self._score(base), 0)]
        self.dropped: list[Dropped] = []
        if not math.isfinite(self.steps[0].score):
            raise DataError(
                "The base model cannot be scored: the held-out rows have only one outcome, or "
                "means that the link cannot take. Hold out more rows, or other ones."
            )

    @property
    def best(self) -> int:
        """The number of the step with the best score."""
        return max(range(len(self.steps)), key=lambda i: self._sign * self.steps[i].score)

    def _score(self, fit: Result) -> float:
        return self._trials.score([(fit.model, [fit.predictor])], "scoring")[0]

    def _drop(self, term: Term, reason: str) -> None:
        self.dropped.append(Dropped(term_name(term), len(self.steps), reason))
        self.remaining = [other for other in self.remaining if other != term]

    def advance(self) -> None:
        """Takes one step, unless every remaining candidate has to be dropped."""
        current = self.fits[-1]
        trials = self._trials
        stage = f"step {len(self.steps)}"
        for term in self.remaining:
            if trials.width(with_terms(current.model, [term])) > MAX_COLUMNS:
                self._drop(term, f"it would take the design past {MAX_COLUMNS:,} columns")
        groups = trials.group(current.model, self.remaining)
        tried = trials.fit_candidates(current, groups, f"{stage}: fitting {len(self.remaining)}")
        fits = self._usable(current, tried)
        sets = [(g.union, [fits[t].predictor for t in g.terms if t in fits]) for g in groups]
        values = trials.score([s for s in sets if s[1]], f"{stage}: scoring")
        scores = dict(zip(fits, values, strict=True))
        for term in [term for term in fits if not math.isfinite(scores[term])]:
            self._drop(term, "it gives a held-out row a mean that the link cannot take")
        if not self.remaining:
            self.steps[-1] = replace(
                self.steps[-1], models_tried=self.steps[-1].models_tried + len(tried)
            )
            return
        winner = max(self.remaining, key=lambda term: self._sign * scores[term])
        fit = fits[winner]
        score = scores[winner]
        if not fit.converged or worst_approximation(fit.coefficients)[0] > _REFIT:
            fit = trials.fit(replace(fit.model, anchor=fit.predictor), f"{stage}: refitting")
            score = self._score(fit)
        self.remaining = [term for term in self.remaining if term != winner]
        self.fits.append(fit)
        self.steps.append(SelectionStep(term_name(winner), score, len(tried)))

    def _usable(self, current: Result, tried: dict[Term, Result | str]) -> dict[Term, Result]:
        """The fits that are well identified. The other candidates are dropped."""
        fits = {}
        for term, fit in tried.items():
            if isinstance(fit, str):
                self._drop(term, fit)
            elif objection := _objection(current, fit):
                self._drop(term, objection)
            else:
                fits[term] = fit
        return fits
