"""A batch's fields as a model reads them: as numbers, levels, times or ids, each at most once."""

from functools import cache

import numpy as np

from pasa_core.basics.arrays import ColumnArrays, Floats, Hashes, Mask
from pasa_core.basics.hashing import hash_rows, padded_rows
from pasa_core.basics.limits import MAX_MAGNITUDE
from pasa_core.basics.message_fields import MESSAGE_TIMESTAMP
from pasa_core.data.columns import Columns, Faults, Labels, Numbers, Texts, TypedColumns
from pasa_core.data.levels import truth_of
from pasa_core.data.reasons import CODE
from pasa_core.formula.expressions import FieldRead
from pasa_core.kernels.columns import sum_of_squares
from pasa_core.model import Model

_TAME = MAX_MAGNITUDE**2 / 2
_Readings = tuple[list[Floats], Faults]


def hashes_of(texts: Texts) -> Hashes:
    return hash_rows(padded_rows(texts.data, texts.starts, texts.lengths), texts.lengths)


class BatchFields:
    """A number or a time is NaN where the record has none."""

    def __init__(self, model: Model, columns: Columns) -> None:
        self.size, self.clock = columns.size, model.clock
        self._model, self._columns = model, columns
        self._numbers: dict[str, Numbers] = {}
        self._times: dict[str, Numbers] = {}
        self._tested: dict[tuple[str, str], Numbers] = {}
        self._readings: dict[str, _Readings] = {}
        self.labels, self.texts = cache(columns.labels), cache(columns.texts)

    def holds_text(self, name: str) -> bool:
        """Whether a table's type says so. In a message, "3.0" may as well be a number."""
        return isinstance(self._columns, TypedColumns) and self._columns.holds_text(name)

    def numbers(self, name: str) -> Numbers:
        if name not in self._numbers:
            model, columns = self._model, self._columns
            if name in model.fields_at_thresholds and isinstance(columns, TypedColumns):
                found = columns.numbers_as_written(name)
            else:
                found = columns.numbers(name)
            if found.faults is not None and model.binary and name == model.parsed.outcome.column:
                found = self._with_yes_and_no(name, found.values, found.faults)
            self._numbers[name] = found
        return self._numbers[name]

    def _with_yes_and_no(self, name: str, values: Floats, faults: Faults) -> Numbers:
        codes, levels, _ = self.labels(name)
        words = np.array([truth_of(level) for level in levels], np.float64)[codes]
        known = ~np.isnan(words)
        return Numbers(np.where(known, words, values), faults * ~known)

    def times(self, name: str) -> Numbers:
        """In seconds since 1970."""
        if name not in self._times:
            self._times[name] = self._read_times(name)
        return self._times[name]

    def _read_times(self, name: str) -> Numbers:
        if isinstance(self._columns, TypedColumns) and (typed := self._columns.typed_times(name)):
            seconds = self.clock.from_typed(*typed)
            return _timed(seconds, np.isnan(typed[0]), np.zeros(self.size, bool))
        values, unread, units = self._columns.numbers(name)
        if name == MESSAGE_TIMESTAMP:
            values, units = np.where(values > 0, values, np.nan), np.full(self.size, 1e-3)
        seconds, ambiguous = self.clock.from_numbers(values, units)
        absent = np.isnan(values)
        if unread is not None:
            absent &= (unread == 0) | (unread == CODE["missing"])
            if len(rows := np.flatnonzero(np.isnan(values) & ~absent)):
                texts = self.texts(name)
                spelled = self.clock.from_text(texts.data, texts.starts[rows], texts.lengths[rows])
                seconds[rows], ambiguous[rows] = spelled
        return _timed(seconds, absent, ambiguous)

    def is_at(self, name: str, written: str) -> Numbers:
        """1 where a field's time is the one that is written out, and 0 where it is another.

        The order of day and month is needed only for the records whose answer depends on it.
        """
        if (name, written) not in self._tested:
            readings, faults = self._in_either_order(name)
            pairs = zip(readings, self.clock.readings(written), strict=True)
            matches = np.array([seconds == instant for seconds, instant in pairs])
            depends_on_order = matches[0] != matches[-1]
            faults = np.where(depends_on_order, CODE["ambiguous_time"], faults)
            self._tested[name, written] = Numbers(np.where(faults > 0, np.nan, matches[0]), faults)
        return self._tested[name, written]

    def _in_either_order(self, name: str) -> _Readings:
        """A field's times with the day first and with the month first, and why a record has none.

        A word such as "unknown" is no fault here, since it plainly differs from every time.
        """
        if name in self._readings:
            return self._readings[name]
        seconds, own, _ = self.times(name)
        faults = np.zeros(self.size, np.uint8) if own is None else own.copy()
        readings = [seconds.copy() for _ in self.clock.in_either_order]
        if len(rows := np.flatnonzero((faults > 0) & (faults != CODE["missing"]))):
            data, starts, lengths, _ = self.texts(name)
            starts, lengths = starts[rows], lengths[rows]
            for clock, reading in zip(self.clock.in_either_order, readings, strict=True):
                reading[rows] = clock.from_text(data, starts, lengths).seconds
            letters = padded_rows(data, starts, lengths)
            has_digit = ((letters >= ord("0")) & (letters <= ord("9"))).any(axis=1)
            is_word = (lengths > 0) & ~has_digit
            faults[rows[is_word | ~np.isnan(readings[0][rows])]] = CODE[""]
        self._readings[name] = readings, faults
        return readings, faults

    def is_missing(self, name: str) -> Mask:
        """Which records have no value in a field. NaN is missing, as in R, and junk is not."""
        values, faults, _ = self._columns.numbers(name)
        missing: Mask = np.isnan(values)
        if faults is not None:
            missing &= np.isin(faults, [CODE[""], CODE["missing"], CODE["not_finite"]])
        uses = {read.kind for read in self._model.reads if read.name == name}
        may_hold_text = self.holds_text(name) or not isinstance(self._columns, TypedColumns)
        if may_hold_text and missing.any() and not uses & {"number", "time"}:
            # "NA" is no number, but it can be a level.
            without_level = self.texts(name).faults
            missing &= without_level is not None and without_level > 0
        return missing

    def faults(self, read: FieldRead) -> Faults | None:
        """Why each record has no value for this use of a field."""
        if read.kind == "presence":
            return None
        if read.versus is not None:
            return self.is_at(read.name, read.versus).faults
        if read.kind == "time":
            return self.times(read.name).faults
        if read.kind == "number":
            return _number_faults(self.numbers(read.name))
        found: Labels | Texts = (self.texts if read.kind == "id" else self.labels)(read.name)
        return found.faults


def _timed(seconds: Floats, absent: Mask, ambiguous: Mask) -> Numbers:
    if not (lacking := np.isnan(seconds)).any():
        return Numbers(seconds)
    reasons = [CODE["missing"], CODE["ambiguous_time"], CODE["not_a_time"]]
    return Numbers(seconds, np.select([absent, ambiguous, lacking], reasons, CODE[""]))


def is_within_limit(values: Floats) -> bool:
    """One fast pass which shows that every value is finite and within the limit."""
    return bool(values @ values <= _TAME)


def are_within_limit(columns: ColumnArrays, length: int) -> bool:
    return sum_of_squares(columns, length) <= _TAME


def _number_faults(numbers: Numbers) -> Faults | None:
    values, faults, _ = numbers
    if is_within_limit(values):
        return faults
    found = np.zeros(len(values), np.uint8)
    odd = np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE))
    beyond = np.where(np.isinf(values[odd]), CODE["not_finite"], CODE["too_large"])
    found[odd] = np.where(np.isnan(values[odd]), CODE["missing"], beyond)
    return found if faults is None else np.where(faults > 0, faults, found)
