"""Read a workbook's sheet as delimited text, so that its titles and totals are found as in CSV."""

import csv
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import date, time
from pathlib import Path
from typing import Any

import polars as pl

from pasa_core.data.levels import level_name
from pasa_core.errors import DataError, EmptyFileError, suggest
from pasa_core.files.delimited.csv_reader import CsvReader
from pasa_core.files.delimited.decimal_marks import given_mark, two_readings
from pasa_core.files.extras import optional
from pasa_core.files.fields.kinds import KindEvidence
from pasa_core.files.fields.names import matches
from pasa_core.files.options import ReadOptions
from pasa_core.files.raw_batch import RawBatch
from pasa_core.files.storage.data_file import DataFile, temporary_copy
from pasa_core.files.storage.file_names import listed
from pasa_core.files.storage.packing import is_damage
from pasa_core.files.storage.text_file import TextFile
from pasa_core.files.workbooks.cell_types import ColumnCells, decimal_marks, survey_columns
from pasa_core.files.workbooks.extent import check_cells, check_size
from pasa_core.files.workbooks.merged_cells import MergedCells, MergedRange, SheetRow
from pasa_core.files.workbooks.open_document import checked_merges


class SheetReader(CsvReader):
    """A sheet's text, read with the knowledge of what types its cells had.

    `marks` has each column's decimal mark, or None where its numerals could have either.
    """

    _is_hand_made = True

    def __init__(
        self,
        text: TextFile,
        size: int,
        options: ReadOptions,
        notes: list[str],
        columns: Sequence[ColumnCells],
        marks: Sequence[str | None],
    ) -> None:
        super().__init__(text, size, options, notes, [mark or "." for mark in marks])
        named = list(zip(self.names, columns, marks, strict=False))
        self._times = {name for name, cells, _ in named if cells.holds_times}
        self._ambiguous = {name: list(cells.ambiguous) for name, cells, mark in named if not mark}

    def kind_evidence(self, columns: Sequence[str]) -> dict[str, KindEvidence]:
        """Each column's kind. Durations count as numbers, so that they are refused by name.

        As text, they would silently make a factor.
        """
        times = {column: KindEvidence("number") for column in columns if column in self._times}
        return super().kind_evidence(columns) | times

    def as_number(self, values: pl.Series, raw: RawBatch) -> pl.Series:
        if values.name in self._times:
            raise DataError(
                f"{self.label}: column {values.name!r} holds durations or times of day, which have "
                "no one unit. Make it a number in the sheet (times 24 gives hours), or write "
                f"C({values.name}) for a level for each value."
            )
        return super().as_number(values, raw)

    def plain_numbers(self, text: pl.Series, raw: RawBatch) -> tuple[pl.Series, pl.Series]:
        if ambiguous := self._ambiguous.get(text.name):
            raw.refuse(text, text.is_in(ambiguous), two_readings)
        return super().plain_numbers(text, raw)

    def raw_batches(
        self, columns: Sequence[str], numeric: Collection[str] = ()
    ) -> Iterator[RawBatch]:
        # A column with ambiguous numerals must come as text, for `plain_numbers` to see them.
        return super().raw_batches(columns, set(numeric) - self._ambiguous.keys())


def open_sheet(
    file: DataFile, options: ReadOptions, notes: list[str], cleanup: ExitStack
) -> SheetReader:
    """Open the sheet that the options pick, or else the first visible one with any value."""
    sheet, shown, ranges = _load(file.local_path(cleanup), file.label, options.sheet)
    label = f"{file.label}, sheet {sheet.name!r}"
    if options.sheet is None and len(shown) > 1:
        others = listed([repr(name) for name in shown if name != sheet.name])
        label += f" (--sheet picks another: {others})"
        notes.append(f"Read {label}.")

    columns = survey_columns(_rows(sheet), sheet.width)
    given = given_mark(options)
    marks = [given] * sheet.width if given else decimal_marks(columns)
    merged = _merged_cells(sheet, ranges, columns)
    rows = merged.resolve(_rows(sheet), skips_headings=options.skip_rows is None)
    with temporary_copy(label, cleanup) as path, path.open("w", encoding="utf-8") as text:
        writer = csv.writer(text, delimiter=";", lineterminator="\n")
        writer.writerows(map(_spelled, row, marks) for row in rows)
    notes.extend(
        f"{label}: skipped row {row}, whose cells span columns (--skip-rows overrides this)."
        for row in merged.skipped_headings
    )

    as_text = replace(options, format="csv", delimiter=";", quotes="doubled")
    copy = TextFile(DataFile.at(path, label), "utf-8", notes)
    return SheetReader(copy, file.size, as_text, notes, columns, marks)


def _load(
    path: Path, label: str, wanted: str | int | None
) -> tuple[Any, list[str], list[MergedRange]]:
    """The sheet, the names of all that are visible, and the sheet's merged cells."""
    calamine = optional("python_calamine", "excel", label)
    try:
        check_size(path, label)
        merges = checked_merges(path, label)
        with path.open("rb") as raw, calamine.CalamineWorkbook.from_filelike(raw) as book:
            shown = [
                about.name
                for about in book.sheets_metadata
                if about.visible == calamine.SheetVisibleEnum.Visible
                and about.typ == calamine.SheetTypeEnum.WorkSheet
            ]
            for name in shown if wanted is None else [_named(wanted, book.sheet_names, label)]:
                check_cells(path, name, f"{label}, sheet {name!r}")
                if (sheet := book.get_sheet_by_name(name)).start is not None:
                    corners = sheet.merged_cell_ranges or ()
                    ranges = [MergedRange(*first, *last) for first, last in corners]
                    return sheet, shown, merges.get(name, ranges)
    except calamine.PasswordError:
        raise DataError(f"{label} has a password. Save it without one.") from None
    except Exception as error:
        if not isinstance(error, calamine.CalamineError | SyntaxError) and not is_damage(error):
            raise
        raise DataError(
            f"{label} is damaged, or is not an Excel workbook ({error}). "
            "Save it again from the spreadsheet, or save it as CSV."
        ) from None
    raise EmptyFileError(f"{label} is empty{'' if wanted is None else f' in sheet {wanted}'}.")


def _named(wanted: str | int, names: list[str], label: str) -> str:
    """The name of the sheet that --sheet picks, by its name or its number."""
    if isinstance(wanted, str) and (found := matches(wanted, names)):
        return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise DataError(f"{label} has no sheet {wanted!r}. {suggest(str(wanted), names)}")


def _rows(sheet: Any) -> Iterator[SheetRow]:
    """Every row from the sheet's first, without the empty columns on the left."""
    width = sheet.width
    return (values[-width:] for values in sheet.iter_rows())


def _merged_cells(
    sheet: Any, ranges: Sequence[MergedRange], columns: Sequence[ColumnCells]
) -> MergedCells:
    """The merged ranges, with their columns counted as `_rows` gives them."""
    margin = sheet.start[1]
    moved = [
        merged._replace(left=merged.left - margin, right=merged.right - margin) for merged in ranges
    ]
    return MergedCells(moved, {index for index, column in enumerate(columns) if column.filled})


def _spelled(value: object, mark: str | None) -> str:
    """A cell as text. A number gets the decimal mark that its column's text cells have."""
    if isinstance(value, float):
        return level_name(value).replace(".", mark or ".")
    return value.isoformat() if isinstance(value, date | time) else str(value)
