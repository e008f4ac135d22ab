"""Turn raw columns into checked rows, giving each unusable record its first reason."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats, Hashes, Ints, Mask
from pasa_core.basics.limits import MAX_MAGNITUDE
from pasa_core.basics.message_fields import MESSAGE_TIMESTAMP, shown
from pasa_core.data.columns import Columns, Faults, Labels
from pasa_core.data.evaluation import Evaluator, faults_in
from pasa_core.data.fields import BatchFields, are_within_limit, is_within_limit
from pasa_core.data.reasons import CODE, NAMES
from pasa_core.data.rows import Rows
from pasa_core.formula import Factor
from pasa_core.formula.bases import BASES
from pasa_core.formula.expressions import FieldRead
from pasa_core.formula.settings import id_reads
from pasa_core.formula.terms import term_name
from pasa_core.model import Model
from pasa_core.times.calendar import DAY


@dataclass(frozen=True)
class Prepared:
    """The usable rows of a batch. `faults` and `blamed` have an entry for every record.

    Under `unique`, `ids` has the hash of each row's id, until the duplicates have been skipped.
    """

    rows: Rows
    levels: list[list[str]]
    faults: Faults
    blamed: Ints
    fields: list[str]
    ids: Hashes | None = None

    @staticmethod
    def all_usable(rows: Rows, levels: list[list[str]]) -> "Prepared":
        return Prepared(rows, levels, np.zeros(len(rows), np.uint8), np.zeros(0, np.int16), [])

    @property
    def skipped(self) -> dict[str, int]:
        if len(self.rows) == len(self.faults):
            return {}
        counts = np.bincount(self.faults)
        return {NAMES[code]: int(n) for code, n in enumerate(counts) if code and n}

    def skipping(self, rows: Mask, reason: str) -> "Prepared":
        if not rows.any():
            return self
        faults = self.faults.copy()
        faults[np.flatnonzero(faults == 0)[rows]] = CODE[reason]
        return replace(self, rows=self.rows[~rows], faults=faults)

    def fault(self, record: int) -> tuple[str, str]:
        """A skipped record's field and reason."""
        return self.fields[self.blamed[record]], NAMES[self.faults[record]]


def prepare(
    model: Model,
    columns: Columns,
    faults: Faults | None = None,
    latest: float | None = None,
    in_place: bool = False,
) -> Prepared:
    """`faults` marks the records already known to be unusable.

    Under a window, a time after `latest`, in seconds since 1970, is from the future. Rows left
    `in_place` share the columns' memory, which must not change while they are in use.
    """
    model.check_constants()
    with np.errstate(all="ignore"):
        screen = _RecordChecker(model, columns, faults)
        screen.select(latest)
        screen.read(model.formula_reads)
        return screen.finish(screen.outcome_and_weight(), whole=True, in_place=in_place)


def prepare_predictors(model: Model, columns: Columns) -> Prepared:
    """For prediction, where records need no outcome, weight, cluster or time."""
    with np.errstate(all="ignore"):
        screen = _RecordChecker(model, columns, None)
        screen.read(model.predictor_reads)
        return screen.finish([np.zeros(columns.size)], whole=False)


def selected_numbers(model: Model, columns: Columns, factor: Factor) -> Floats:
    """One factor's usable values, in the records that `where` and `since` keep."""
    with np.errstate(all="ignore"):
        screen = _RecordChecker(model, columns, None)
        screen.select(None)
        screen.read(factor.reads)
        values = screen.compute(factor)
        return values[screen.usable & ~np.isnan(values)]


def selected_levels(model: Model, columns: Columns, name: str) -> set[str]:
    """One field's levels, in the records that `where` and `since` keep."""
    with np.errstate(all="ignore"):
        screen = _RecordChecker(model, columns, None)
        screen.select(None)
        codes, levels, _ = columns.labels(name)
        return {levels[code] for code in np.flatnonzero(np.bincount(codes[screen.usable]))} - {""}


class _RecordChecker:
    def __init__(self, model: Model, columns: Columns, faults: Faults | None) -> None:
        self._model, self._size = model, columns.size
        self._fields = BatchFields(model, columns)
        self._evaluator = Evaluator(self._fields)
        self._faults = np.zeros(columns.size, np.uint8) if faults is None else faults.copy()
        self._blamed = np.zeros(columns.size, np.int16)
        self._names = {"": 0}

    @property
    def usable(self) -> Mask:
        return np.equal(self._faults, 0)

    def _mark(self, field: str, faults: Faults | None) -> None:
        if faults is not None and len(fresh := np.flatnonzero((faults > 0) & self.usable)):
            self._faults[fresh] = faults[fresh]
            self._blamed[fresh] = self._names.setdefault(shown(field), len(self._names))

    def _refuse(self, field: str, where: Mask, reason: str) -> None:
        if where.any():
            self._mark(field, where * CODE[reason])

    def _explain(
        self, factor: Factor, faults: Faults | None, reads: Sequence[FieldRead] = ()
    ) -> None:
        """Where a factor has no value, blame a field that has none, or else the factor itself."""
        if faults is not None and faults.any():
            for read, own in self._faults_of(reads or factor.reads):
                self._mark(read.name, own * (faults > 0))
            self._mark(factor.name, faults)

    def _faults_of(self, reads: Sequence[FieldRead]) -> Iterable[tuple[FieldRead, Faults]]:
        # Text is no fault in a field that is compared as a number or else as an id.
        ids = {read.name for read in reads if read.kind == "id"}
        for read in reads:
            if (own := self._fields.faults(read)) is not None:
                yield read, own * (own != CODE["not_a_number"]) if read.name in ids else own

    def select(self, latest: float | None) -> None:
        """This comes first, since the records of another kind need not have the model's fields."""
        model = self._model
        if model.condition:
            self._select_where(model.condition)
        if model.time_field is None:
            return
        seconds, faults, _ = self._fields.times(model.time_field)
        self._mark(model.time_field, faults)
        if model.earliest is not None:
            self._refuse(model.time_field, seconds < model.earliest, "filtered")
        if model.panes:
            ahead = seconds > self._fields.times(MESSAGE_TIMESTAMP).values + DAY
            ahead |= latest is not None and seconds > latest
            self._refuse(model.time_field, ahead, "from_the_future")

    def _select_where(self, condition: Factor) -> None:
        """For lack of a field it does not hold. A field that cannot be read is another matter."""
        holds = Evaluator(self._fields, decisive=True).numbers(condition.node)
        if (unknown := np.isnan(holds)).any():
            for read, own in self._faults_of(condition.reads):
                self._mark(read.name, own * (unknown & (own != CODE["missing"])))
        self._refuse("where", unknown | (holds == 0), "filtered")

    def read(self, reads: Sequence[FieldRead]) -> None:
        """A single pass usually shows all the numbers to be sound."""
        names = dict.fromkeys(read.name for read in reads if read.kind == "number")
        tame = are_within_limit(
            tuple(self._fields.numbers(name).values for name in names), self._size
        )
        for read in reads:
            if read.needed and not (tame and read.kind == "number"):
                self._mark(read.name, self._fields.faults(read))
            if read.kind == "number" and (bounds := self._model.bounds.get(read.name)):
                values = self._fields.numbers(read.name).values
                self._refuse(
                    read.name, (values < bounds[0]) | (values > bounds[1]), "out_of_bounds"
                )

    def compute(self, factor: Factor) -> Floats:
        if factor.column is not None:
            return self._fields.numbers(factor.column).values
        if factor.node.is_call(*BASES):
            values: Floats = self._evaluator.columns(factor.node)[factor.part or 0]
        else:
            values = self._evaluator.numbers(factor.node)
        self._explain(factor, faults_in(factor.node, values))
        return values

    def _classify(self, factor: Factor) -> Labels:
        labels = self._evaluator.among(factor.node, factor.only)
        self._explain(factor, labels.faults)
        return labels

    def outcome_and_weight(self) -> list[Floats]:
        weights = self._model.weight_factors
        if self._model.parsed.trials:  # No trials are a weight of 0, not an undefined share.
            weight = self._weight(weights)
            return [self._outcome(), weight]
        return [self._outcome(), self._weight(weights)] if weights else [self._outcome()]

    def _outcome(self) -> Floats:
        model, outcome = self._model, self._model.parsed.outcome
        if model.outcome_levels:
            failure, y = (self._evaluator.is_level(outcome.node, v) for v in model.outcome_levels)
            self._refuse(outcome.name, failure == y, "outcome_out_of_range")
            return y
        y = self.compute(outcome)
        self._refuse(outcome.name, ~model.distribution.accepts(y), "outcome_out_of_range")
        return y

    def _weight(self, factors: Sequence[Factor]) -> Floats:
        weight, *others = found = [self.compute(factor) for factor in factors]
        for factor, values in zip(factors, found, strict=True):
            self._refuse(factor.name, values < 0, "negative_weight")
        for other in others:
            weight = weight * other
            self._refuse(factors[0].name, weight > MAX_MAGNITUDE, "too_large")
        self._refuse(factors[0].name, weight < 1 / MAX_MAGNITUDE, "zero_weight")
        return weight

    def _offset(self) -> Floats:
        offsets = self._model.parsed.offsets
        offset: Floats = np.sum([self.compute(factor) for factor in offsets], axis=0)
        if self._model.distribution.link.reaches_zero:  # It is an exponent there.
            self._refuse(offsets[0].name, np.abs(offset) > np.log(MAX_MAGNITUDE), "too_large")
        return offset

    def _check_products(self, numbers: dict[Factor, Floats]) -> None:
        for term in self._model.parsed.terms:
            parts = [numbers[f] for f in term if not f.categorical] if len(term) > 1 else []
            if len(parts) > 1 and not is_within_limit(product := np.prod(parts, axis=0)):
                self._refuse(term_name(term), ~(np.abs(product) <= MAX_MAGNITUDE), "too_large")

    def _hashes(self, factor: Factor | None) -> Hashes | None:
        if factor is None:
            return None
        hashes, faults = self._evaluator.hashes(factor.node)
        self._explain(factor, faults, tuple(id_reads(factor.node)))
        return hashes

    def _panes(self) -> Ints | None:
        model = self._model
        if not (model.panes and model.time_field):
            return None
        return model.panes.index(np.nan_to_num(self._fields.times(model.time_field).values))

    def finish(self, lead: list[Floats], whole: bool, in_place: bool = False) -> Prepared:
        formula, weighted = self._model.parsed, len(lead) > 1
        if formula.offsets:
            lead.append(self._offset())
        numbers = {factor: self.compute(factor) for factor in formula.numeric}
        self._check_products(numbers)
        labels = [self._classify(factor) for factor in formula.categorical]
        codes = np.array([label.codes for label in labels], np.int32)
        rows = Rows(
            (*lead, *numbers.values()),
            codes.reshape(len(labels), self._size),
            weighted,
            bool(formula.offsets),
            self._hashes(self._model.cluster_factor) if whole else None,
            self._panes() if whole else None,
        )
        ids = self._hashes(self._model.unique_factor) if whole else None
        if self._faults.any():
            usable = np.flatnonzero(self.usable)
            rows, ids = rows[usable], None if ids is None else ids[usable]
        elif not in_place:
            rows = replace(rows, columns=rows.values)
        levels = [label.levels for label in labels]
        return Prepared(rows, levels, self._faults, self._blamed, list(self._names), ids)
