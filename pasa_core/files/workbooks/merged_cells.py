"""What merged cells mean for a table: headings above the header, and values that rows share."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

SheetRow = list[object]  # a row's values, with "" for an empty cell


class MergedRange(NamedTuple):
    """Its first and last row and column, counting from 0."""

    top: int
    left: int
    bottom: int
    right: int


class MergedCells:
    """The merged ranges of one sheet. `used_columns` are those that hold any value."""

    def __init__(self, ranges: Iterable[MergedRange], used_columns: Collection[int]) -> None:
        self.skipped_headings: list[int] = []  # their rows, counting from 1
        self._used_columns = used_columns
        self._by_top: dict[int, list[MergedRange]] = defaultdict(list)
        for merged in ranges:
            if merged.left in used_columns:
                self._by_top[merged.top].append(merged)

    def resolve(self, rows: Iterable[SheetRow], skips_headings: bool) -> Iterator[SheetRow]:
        """Each row, with the values of the cells that are merged down into it.

        A heading above the header becomes an empty row, so that every row keeps its number.
        """
        inherited: dict[int, tuple[object, int]] = {}  # by column: a value, and its last row
        for number, (stored, below) in enumerate(pairwise(chain(rows, [[]]))):
            if inherited:
                inherited = {
                    column: held for column, held in inherited.items() if held[1] >= number
                }
            cells = list(stored)
            # A row with nothing of its own is the lower part of a tall row, and no copy of it.
            if inherited and _filled(stored):
                for column, (value, _) in inherited.items():
                    cells[column] = value
            starting = [
                merged for merged in self._by_top.get(number, ()) if stored[merged.left] != ""
            ]
            for merged in starting:
                if not self._is_wide(merged):
                    inherited[merged.left] = (stored[merged.left], merged.bottom)
            if skips_headings and self._is_heading(stored, below, starting):
                self.skipped_headings.append(number + 1)
                cells = []
            elif skips_headings and _filled(cells) > 1:
                skips_headings = False  # This is the header, or is below it.
            yield cells

    def _is_wide(self, merged: MergedRange) -> bool:
        """Whether it spans several of the table's columns, and does not merely widen one."""
        return any(merged.left < column <= merged.right for column in self._used_columns)

    def _is_heading(
        self, stored: SheetRow, below: SheetRow, starting: Sequence[MergedRange]
    ) -> bool:
        """Whether a row spans columns, and leaves it to a later row to name them."""
        wide = {merged.left for merged in starting if self._is_wide(merged)}
        if not wide:
            return False
        # A number right under a name of its own shows that the data has begun.
        names = [
            column for column, value in enumerate(stored) if value != "" and column not in wide
        ]
        return not any(is_number(below[column]) for column in names if below)


def is_number(value: object) -> bool:
    return type(value) in (int, float)


def _filled(cells: SheetRow) -> int:
    return len(cells) - cells.count("")
