"""A sheet is written out as delimited text, so its titles and totals are found as a CSV's are."""

import csv
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import date, time
from pathlib import Path
from typing import Any

from pasa_core.data.levels import level_name
from pasa_core.errors import DataError, EmptyFileError, suggest
from pasa_core.files.delimited.csv_reader import CsvReader
from pasa_core.files.extras import optional
from pasa_core.files.fields.names import matches
from pasa_core.files.options import ReadOptions
from pasa_core.files.storage.data_file import DataFile, temporary_copy
from pasa_core.files.storage.file_names import listed
from pasa_core.files.storage.packing import is_damage
from pasa_core.files.storage.text_file import TextFile
from pasa_core.files.workbooks.extent import check_cells, check_size


def open_sheet(
    file: DataFile, options: ReadOptions, notes: list[str], cleanup: ExitStack
) -> CsvReader:
    sheet, shown = _load(file.local_path(cleanup), file.label, options.sheet)
    label = f"{file.label}, sheet {sheet.name!r}"
    if options.sheet is None and len(shown) > 1:
        others = listed([repr(name) for name in shown if name != sheet.name])
        label += f" (--sheet picks another: {others})"
        notes.append(f"Read {label}.")
    # Cells that hold numbers are written with the mark that cells of text are said to have.
    mark = options.decimal or ("," if options.thousands == "." else ".")
    rows = _rows(sheet, mark, label, notes if options.skip_rows is None else None)
    with temporary_copy(label, cleanup) as path, path.open("w", encoding="utf-8") as text:
        csv.writer(text, delimiter=";", lineterminator="\n").writerows(rows)
    # Where no such cell has a fraction, the text alone shows its mark.
    cells = (value for row in sheet.iter_rows() for value in row)
    has_fractions = any(isinstance(value, float) and not value.is_integer() for value in cells)
    decimal = mark if has_fractions else options.decimal
    as_text = replace(options, format="csv", delimiter=";", decimal=decimal, quotes="doubled")
    copy = TextFile(DataFile.at(path, label), "utf-8", notes)
    return CsvReader(copy, file.size, as_text, notes)


def _load(path: Path, label: str, wanted: str | int | None) -> tuple[Any, list[str]]:
    """The sheet, and the names of all that are visible."""
    calamine = optional("python_calamine", "excel", label)
    try:
        check_size(path, label)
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
                    return sheet, shown
    except calamine.PasswordError:
        raise DataError(f"{label} has a password. Save it without one.") from None
    except Exception as error:
        if not isinstance(error, calamine.CalamineError | SyntaxError) and not is_damage(error):
            raise
        raise DataError(f"{label} is damaged, or is not an Excel workbook ({error}).") from None
    raise EmptyFileError(f"{label} is empty{'' if wanted is None else f' in sheet {wanted}'}.")


def _named(wanted: str | int, names: list[str], label: str) -> str:
    if isinstance(wanted, str) and (found := matches(wanted, names)):
        return found[0]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise DataError(f"{label} has no sheet {wanted!r}. {suggest(str(wanted), names)}")


def _rows(sheet: Any, mark: str, label: str, notes: list[str] | None) -> Iterator[list[str]]:
    """One for each of the sheet's. With `notes`, headings that span columns are left out.

    A cell that is merged downwards gives its value to each of its rows.
    """
    left = sheet.start[1]
    merges = defaultdict(list)
    for (top, first), (bottom, last) in sheet.merged_cell_ranges or ():
        if 0 <= first - left < sheet.width:
            merges[top].append((first - left, bottom, last > first))
    running: dict[int, tuple[str, int]] = {}  # by column: a merged value, and its last row
    for number, values in enumerate(sheet.iter_rows()):
        cells = [_spelled(value, mark) for value in values[-sheet.width :]]
        starting = [merge for merge in merges.get(number, ()) if cells[merge[0]]]
        running = {column: held for column, held in running.items() if held[1] >= number}
        for column, (value, _) in running.items():
            cells[column] = value
        running |= {c: (cells[c], bottom) for c, bottom, is_wide in starting if not is_wide}
        if notes is not None and any(is_wide for _, _, is_wide in starting):
            notes.append(
                f"{label}: skipped row {number + 1}, whose cells span columns "
                "(--skip-rows overrides this)."
            )
            cells = []
        elif sum(map(bool, cells)) > 1:
            notes = None  # This is the header, or is below it.
        yield cells


def _spelled(value: object, mark: str) -> str:
    if isinstance(value, float):
        return level_name(value).replace(".", mark)
    return value.isoformat() if isinstance(value, date | time) else str(value)
