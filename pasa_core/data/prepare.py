"""Turn raw columns into checked rows, giving each unusable record its first reason."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pasa_core.arrays import Floats, Ints, Mask
from pasa_core.data.columns import Columns, Faults, Labels, Numbers, labels_of
from pasa_core.data.levels import level_name, positions
from pasa_core.data.reasons import CODE, NAMES
from pasa_core.data.rows import Rows
from pasa_core.formula import Factor
from pasa_core.formula.expressions import evaluate, is_logical
from pasa_core.formula.terms import term_name
from pasa_core.limits import MAX_MAGNITUDE
from pasa_core.model import Model

_YES_AND_NO = {"yes": 1.0, "y": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "f": 0.0}


@dataclass(frozen=True)
class Prepared:
    """The usable rows of a batch. `faults` and `blamed` have an entry for every record."""

    rows: Rows
    levels: list[list[str]]
    faults: Faults
    blamed: Ints
    fields: list[str]

    @staticmethod
    def all_usable(rows: Rows, levels: list[list[str]]) -> "Prepared":
        return Prepared(rows, levels, np.zeros(len(rows), np.uint8), np.zeros(0, np.int16), [])

    @property
    def skipped(self) -> dict[str, int]:
        if len(self.rows) == len(self.faults):
            return {}
        counts = np.bincount(self.faults)
        return {NAMES[code]: int(n) for code, n in enumerate(counts) if code and n}

    def fault(self, record: int) -> tuple[str, str]:
        """A skipped record's field and reason."""
        return self.fields[self.blamed[record]], NAMES[self.faults[record]]


def prepare(model: Model, columns: Columns, faults: Faults | None = None) -> Prepared:
    """`faults` marks the records already known to be unusable."""
    with np.errstate(all="ignore"):
        screen = _Screen(model, columns, faults)
        screen.read(model.fields)
        lead = [screen.outcome()]
        if model.weights:
            lead.append(screen.weight(model.weights))
        return screen.finish(lead, weighted=bool(model.weights))


def prepare_predictors(model: Model, columns: Columns) -> Prepared:
    """For prediction, where records need no outcome or weight."""
    with np.errstate(all="ignore"):
        screen = _Screen(model, columns, None)
        screen.read(model.predictor_fields)
        return screen.finish([np.zeros(columns.size)], weighted=False)


def _is_tame(values: Floats) -> bool:
    """One fast pass which shows that every value is finite and within the limit."""
    return bool(values @ values <= MAX_MAGNITUDE**2 / 2)


def _stack(variables: list[Floats], size: int) -> Floats:
    return np.concatenate(variables or [np.zeros(0)]).reshape(len(variables), size)


class _Screen:
    def __init__(self, model: Model, columns: Columns, faults: Faults | None) -> None:
        self._model, self._columns = model, columns
        self._faults = np.zeros(columns.size, np.uint8) if faults is None else faults.copy()
        self._blamed = np.zeros(columns.size, np.int16)
        self._fields = {"": 0}
        self._numbers: dict[str, Floats] = {}
        self._labels: dict[str, Labels] = {}

    def _mark(self, field: str, faults: Faults | None) -> None:
        if faults is not None and faults.any():
            fresh = (faults > 0) & (self._faults == 0)
            self._faults[fresh] = faults[fresh]
            self._blamed[fresh] = self._fields.setdefault(field, len(self._fields))

    def _refuse(self, field: str, where: Mask, reason: str) -> None:
        if where.any():
            self._mark(field, where * CODE[reason])

    def read(self, fields: Sequence[tuple[str, bool]]) -> None:
        """Numbers go into one table, which a single pass usually shows to be sound."""
        found = {name: self._numbers_of(name) for name, as_text in fields if not as_text}
        self._table = _stack([numbers.values for numbers in found.values()], self._columns.size)
        self._numbers, tame = (
            dict(zip(found, self._table, strict=True)),
            _is_tame(self._table.ravel()),
        )
        for name, as_text in fields:
            if as_text:
                self._labels[name] = self._columns.labels(name)
                self._mark(name, self._labels[name].faults)
            else:
                self._mark(name, found[name].faults)
                self._check_number(name, self._numbers[name], tame)

    def _numbers_of(self, name: str) -> Numbers:
        values, faults, _ = self._columns.numbers(name)
        if faults is not None and self._model.binary and name == self._model.parsed.outcome.column:
            return Numbers(*self._with_yes_and_no(name, values, faults))
        return Numbers(values, faults)

    def _check_number(self, name: str, values: Floats, tame: bool) -> None:
        if not (tame or _is_tame(values)):
            self._refuse(name, np.isnan(values), "missing")
            self._refuse(name, np.isinf(values), "not_finite")
            self._refuse(name, np.abs(values) > MAX_MAGNITUDE, "too_large")
        if bounds := self._model.bounds.get(name):
            self._refuse(name, (values < bounds[0]) | (values > bounds[1]), "out_of_bounds")

    def _with_yes_and_no(self, name: str, values: Floats, faults: Faults) -> tuple[Floats, Faults]:
        codes, levels, _ = self._columns.labels(name)
        words = np.array([_YES_AND_NO.get(level.lower(), np.nan) for level in levels])[codes]
        known = ~np.isnan(words)
        return np.where(known, words, values), faults * ~known

    def _equals(self, name: str, level: str) -> Floats:
        codes, levels, _ = self._labels[name]
        matches = np.array(positions(levels, [level_name(level)])) == 0
        return np.where(matches[codes], 1.0, 0.0)

    def _compute(self, factor: Factor) -> Floats:
        if factor.column is not None:
            return self._numbers[factor.column]
        values: Floats = evaluate(factor.node, self._numbers.__getitem__, self._equals)
        if not _is_tame(values):
            self._refuse(factor.name, ~np.isfinite(values), "undefined_transform")
            self._refuse(factor.name, np.abs(values) > MAX_MAGNITUDE, "too_large")
        return values

    def _classify(self, factor: Factor) -> Labels:
        if factor.column is not None:
            return self._labels[factor.column]
        values = np.nan_to_num(self._compute(factor))
        if is_logical(factor.node):
            return Labels(values.astype(np.int32), ["False", "True"])
        distinct, codes = np.unique(values, return_inverse=True)
        return labels_of(codes, distinct.tolist())

    def outcome(self) -> Floats:
        model, outcome = self._model, self._model.parsed.outcome
        if model.outcome_levels:
            failure, y = (self._equals(outcome.name, level) for level in model.outcome_levels)
            self._refuse(outcome.name, failure == y, "outcome_out_of_range")
            return y
        y = self._compute(outcome)
        self._refuse(outcome.name, ~model.distribution.accepts(y), "outcome_out_of_range")
        return y

    def weight(self, name: str) -> Floats:
        weight = self._numbers[name]
        self._refuse(name, weight < 0, "negative_weight")
        self._refuse(name, weight < 1 / MAX_MAGNITUDE, "zero_weight")
        return weight

    def _offset(self) -> Floats:
        offsets = self._model.parsed.offsets
        offset: Floats = np.sum([self._compute(factor) for factor in offsets], axis=0)
        if self._model.distribution.link.reaches_zero:  # It is an exponent there.
            self._refuse(offsets[0].name, np.abs(offset) > np.log(MAX_MAGNITUDE), "too_large")
        return offset

    def _check_products(self, numbers: dict[Factor, Floats]) -> None:
        for term in self._model.parsed.terms:
            parts = [numbers[f] for f in term if not f.categorical] if len(term) > 1 else []
            if len(parts) > 1 and not _is_tame(product := np.prod(parts, axis=0)):
                self._refuse(term_name(term), ~(np.abs(product) <= MAX_MAGNITUDE), "too_large")

    def finish(self, lead: list[Any], weighted: bool) -> Prepared:
        formula = self._model.parsed
        if formula.offsets:
            lead.append(self._offset())
        numbers = {factor: self._compute(factor) for factor in formula.numeric}
        self._check_products(numbers)
        labels = [self._classify(factor) for factor in formula.categorical]
        codes = np.array([label.codes for label in labels], np.int32)
        variables = [*lead, *numbers.values()]
        as_read = list(map(id, variables)) == list(map(id, self._numbers.values()))
        rows = Rows(
            self._table if as_read else _stack(variables, self._columns.size),
            codes.reshape(len(labels), self._columns.size),
            weighted,
            bool(formula.offsets),
        )
        if self._faults.any():
            rows = rows[self._faults == 0]
        levels = [label.levels for label in labels]
        return Prepared(rows, levels, self._faults, self._blamed, list(self._fields))
