"""What the types of a column's cells show, which its text alone would not.

A cell that holds a number is exact. A numeral that was typed as text, such as 6,211, may have two
readings, and the number cells say nothing of which decimal mark its typist had in mind.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import time, timedelta
from itertools import islice
from typing import Any

import polars as pl

from pasa_core.files.fields import numerals
from pasa_core.files.workbooks.merged_cells import SheetRow, is_number

_ROWS_AT_ONCE = 4096
# The two readings of a numeral are a thousand times apart. One is taken if it lies within ten times
# the range of the number cells, while the other lies beyond twice that range. Both are judgements.
_PLAUSIBLE_FACTOR = 10
_IMPLAUSIBLE_FACTOR = 2


@dataclass
class ColumnCells:
    """A summary of the cells in one column of a sheet."""

    filled: int = 0
    times: int = 0  # durations and times of day
    has_fractions: bool = False  # among the number cells, as are the next two
    smallest: float = math.inf  # in size, and above 0
    largest: float = 0.0
    shown_marks: set[str] = field(default_factory=set)  # by numerals with only one reading
    ambiguous: set[str] = field(default_factory=set)  # the numerals with two

    def add(self, values: Sequence[Any]) -> None:
        self.filled += len(values) - values.count("")
        self.times += sum(isinstance(value, time | timedelta) for value in values)
        sizes = [abs(value) for value in values if is_number(value) and value]
        if sizes:
            self.has_fractions = self.has_fractions or any(size % 1 for size in sizes)
            self.smallest = min(self.smallest, *sizes)
            self.largest = max(self.largest, *sizes)
        marked = {text for text in values if type(text) is str and ("." in text or "," in text)}
        if marked:
            texts = pl.Series(list(marked)).str.strip_chars()
            self.ambiguous.update(texts.filter(texts.str.contains(numerals.AMBIGUOUS)))
            points, commas = numerals.shown_marks(texts)
            if points.any():
                self.shown_marks.add(".")
            if commas.any():
                self.shown_marks.add(",")

    @property
    def holds_times(self) -> bool:
        """Whether most of the cells under the header are durations or times of day."""
        return 2 * self.times > max(self.filled - 1, 0)

    def decimal_mark(self, shown_in_sheet: set[str]) -> str | None:
        """The decimal mark of the numerals in text, or None if they could have either."""
        if len(self.shown_marks) == 1:
            # Among fractions in number cells, a lone 2,5 may as well be a list, and is refused.
            return "." if self.has_fractions and not self.ambiguous else min(self.shown_marks)
        if not self.ambiguous:
            return "."
        if self.largest:
            return next((mark for mark in ".," if self._sizes_speak_for(mark)), None)
        return min(shown_in_sheet) if len(shown_in_sheet) == 1 else None

    def _sizes_speak_for(self, mark: str) -> bool:
        """Whether the ambiguous numerals are like the number cells with this mark alone."""
        for text in self.ambiguous:
            as_whole = float(re.sub(r"[^0-9]", "", text))
            as_decimal = as_whole / 1000
            taken = as_decimal if mark in text else as_whole
            other = as_whole if mark in text else as_decimal
            is_plausible = self._is_near(taken, _PLAUSIBLE_FACTOR)
            if not is_plausible or self._is_near(other, _IMPLAUSIBLE_FACTOR):
                return False
        return True

    def _is_near(self, size: float, factor: float) -> bool:
        return self.smallest / factor <= size <= self.largest * factor


def survey_columns(rows: Iterable[SheetRow], width: int) -> list[ColumnCells]:
    """Summarise the cells of each column of a sheet."""
    columns = [ColumnCells() for _ in range(width)]
    remaining = (row for row in rows if row.count("") < width)
    while some_rows := list(islice(remaining, _ROWS_AT_ONCE)):
        for column, values in zip(columns, zip(*some_rows, strict=True), strict=True):
            column.add(values)
    return columns


def decimal_marks(columns: Sequence[ColumnCells]) -> list[str | None]:
    """Each column's decimal mark, or None where its numerals could have either."""
    shown_in_sheet = {mark for column in columns for mark in column.shown_marks}
    return [column.decimal_mark(shown_in_sheet) for column in columns]
