"""Telling a row of totals from an observation, by arithmetic on the columns that are read."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from pasa_core.files.raw_batch import RawBatch
from pasa_core.files.summary_rows.evidence import (
    DIGITS_OF_BLANK_LABEL,
    DIGITS_WITHOUT_LABEL,
    FEWEST_TERMS_WITHOUT_LABEL,
    ROUNDING,
    TOTAL_STEM,
)

# The figures here are judgements. A row of totals may have averages, blank rows and footnotes
# below it. So this many last rows are kept, and the last few that hold numbers are tried.
_TAIL_ROWS = 8
_ROWS_TRIED = 3

# With this many terms, a sum that dwarfs each is evidence enough. A doubling series reaches 2.
_MANY_TERMS = 8
_DWARFS = 2.5
# Adding up a table this long costs a tenth of its fit, so its last rows are checked first.
_LONG = 100_000
_NEARBY = 2048


@dataclass(frozen=True)
class _OuterRow:
    """The first row of a table or one of its last, where a total may stand."""

    number: int  # the rows above it
    values: dict[str, float]
    raw: RawBatch
    from_end: int  # its place in the raw batch, where the last is 1


class RunningSums:
    """The sum of each numeric column, and the first and last rows, which may repeat it."""

    def __init__(self) -> None:
        self._rows = 0
        self._sums: dict[str, float] = {}
        self._counts: dict[str, int] = {}
        self._first: _OuterRow | None = None
        self._tail: deque[_OuterRow] = deque(maxlen=_TAIL_ROWS)

    def add(self, frame: pl.DataFrame, raw: RawBatch) -> None:
        columns = [column for column in frame if column.dtype.is_numeric()]
        for column in columns:
            total = (column if column.dtype == pl.Float64 else column.cast(pl.Float64)).sum()
            total = _floats(column).sum() if math.isnan(total) else total
            self._sums[column.name] = self._sums.get(column.name, 0.0) + float(total)
            self._counts[column.name] = self._counts.get(column.name, 0) + column.count()
        if not self._rows and frame.height:
            first = {column.name: _floats(column.head(1))[0] for column in columns}
            filled = {name: value for name, value in first.items() if value is not None}
            self._first = _OuterRow(0, filled, raw, frame.height)
        self._rows += frame.height
        tails = {column.name: column.tail(_TAIL_ROWS).to_list() for column in columns}
        for back in range(min(_TAIL_ROWS, frame.height), 0, -1):
            row = {name: tail[-back] for name, tail in tails.items()}
            values = {name: float(v) for name, v in row.items() if v is not None and v == v}
            self._tail.append(_OuterRow(self._rows - back, values, raw, back))

    def find_total(self, reread: Callable[[list[str]], Iterator[pl.DataFrame]]) -> str | None:
        """A sentence about the row of totals, if there is one.

        `reread` reads some columns again. It is called only for a row that matches their sums.
        """
        above = dict(self._sums)
        counts = dict(self._counts)
        for row in [row for row in reversed(self._tail) if row.values][:_ROWS_TRIED]:
            for name, value in row.values.items():
                above[name] -= value
                counts[name] -= 1
            place = row.raw.place(row.raw.frame.height - row.from_end)
            if self._is_mean(row, above, counts):
                return f"{place} seems to be a summary row: it has the mean of all above."
            near = _near(row, above)
            if near and _is_total(row, near, reread(list(near)), range(row.number)):
                names = ", ".join(map(repr, list(near)[:5]))
                return (
                    f"{place} seems to be a row of totals: it has the sum of all above in {names}."
                )
        return self._find_total_on_top(reread)

    def _find_total_on_top(
        self, reread: Callable[[list[str]], Iterator[pl.DataFrame]]
    ) -> str | None:
        if (row := self._first) is None:
            return None
        near = _near(row, {name: self._sums[name] - value for name, value in row.values.items()})
        if not near or not _is_total(row, near, reread(list(near)), range(1, self._rows)):
            return None
        names = ", ".join(map(repr, list(near)[:5]))
        place = row.raw.place(0)
        return f"{place} seems to be a row of totals: it has the sum of all below in {names}."

    def _is_mean(self, row: _OuterRow, sums: dict[str, float], counts: dict[str, int]) -> bool:
        """Whether every number in a row is the exact mean of the rows above it."""
        digits = 0
        for name, value in row.values.items():
            if counts[name] < FEWEST_TERMS_WITHOUT_LABEL or not math.isclose(
                value, sums[name] / counts[name]
            ):
                return False
            # A value that other rows have too is a constant, or was filled in for missing ones.
            if sum(late.values.get(name) == value for late in self._tail) == 1:
                digits += _digits(value)
        has_other_evidence = len(row.values) > 1 or _label_digits(row) > 0
        return has_other_evidence and digits >= DIGITS_WITHOUT_LABEL


def may_end_in_total(column: pl.Series) -> bool:
    """A cheap test before adding a column up: a long one's total dwarfs the values near it."""
    if len(column) < _LONG or not column.dtype.is_numeric():
        return True
    sizes = np.nan_to_num(np.abs(column.tail(_NEARBY).cast(pl.Float64).to_numpy()))
    return bool(sizes[-_TAIL_ROWS:].max() > _DWARFS * sizes[:-_TAIL_ROWS].max())


def _near(row: _OuterRow, sums: dict[str, float]) -> dict[str, float]:
    """Those of the sums that the row repeats, to within rounding."""
    return {
        name: sums[name]
        for name, value in row.values.items()
        if value and abs(value - sums[name]) <= ROUNDING * abs(value) < math.inf
    }


def _is_total(
    row: _OuterRow, sums: dict[str, float], frames: Iterator[pl.DataFrame], summed_rows: range
) -> bool:
    """Whether a row that matches these sums does so by more than chance."""
    terms = dict.fromkeys(sums, 0)
    largest = dict.fromkeys(sums, 0.0)
    position = 0
    for frame in frames:
        start, stop = (max(end - position, 0) for end in (summed_rows.start, summed_rows.stop))
        for column in frame[start:stop]:
            sizes = _floats(column).abs().fill_null(0).to_numpy()
            terms[column.name] += int((sizes > 0).sum())
            largest[column.name] = max(largest[column.name], sizes.max(initial=0))
        position += frame.height
    digits = _label_digits(row) if row.number else 0
    for name in (name for name in sums if terms[name] >= FEWEST_TERMS_WITHOUT_LABEL):
        value = row.values[name]
        if terms[name] >= _MANY_TERMS and abs(value) >= _DWARFS * largest[name]:
            return True
        is_exact = math.isclose(value, sums[name], rel_tol=1e-9)
        digits += _digits(value) if is_exact else 1
    return digits >= DIGITS_WITHOUT_LABEL and max(terms.values()) >= FEWEST_TERMS_WITHOUT_LABEL


def _digits(value: float) -> int:
    """The number of significant digits in a value, up to 9."""
    return len(f"{abs(value):.9g}".replace(".", "").lstrip("0"))


def _label_digits(row: _OuterRow) -> int:
    """The evidence, in digits, of how a row's text differs from that of the row above."""
    cells, before = map(row.raw.cells_from_end, (row.from_end, row.from_end + 1))
    pairs = [(cell, other) for cell, other in zip(cells, before, strict=False) if cell != other]
    if any(TOTAL_STEM.search(cell) and not TOTAL_STEM.search(other) for cell, other in pairs):
        return DIGITS_WITHOUT_LABEL
    has_blank_label = any(not cell.strip() for cell, _ in pairs)
    return DIGITS_OF_BLANK_LABEL if has_blank_label else 0


def _floats(column: pl.Series) -> pl.Series:
    return column.cast(pl.Float64).fill_nan(None)
