"""The extent and the merged cells of each sheet of an OpenDocument (.ods) file.

calamine tells neither. It also loads every sheet as it opens the file, so all are measured first.
"""

import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from pasa_core.basics.limits import MAX_FILE_COLUMNS, MAX_SHEET_CELLS
from pasa_core.errors import DataError
from pasa_core.files.workbooks.extent import SheetExtent
from pasa_core.files.workbooks.merged_cells import MergedRange

_TABLE = "urn:oasis:names:tc:opendocument:xmlns:table:1.0 "
_OFFICE = "urn:oasis:names:tc:opendocument:xmlns:office:1.0 "
_CELLS = (_TABLE + "table-cell", _TABLE + "covered-table-cell")


@dataclass
class _SheetLayout:
    extent: SheetExtent = field(default_factory=SheetExtent)
    merged: list[MergedRange] = field(default_factory=list)


def checked_merges(path: Path, label: str) -> dict[str, list[MergedRange]]:
    """The merged cells of each sheet, if this is an .ods file. One too large is refused."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "content.xml" not in archive.namelist():
            return {}
        walker = _LayoutWalker(label)
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler = walker.start_element
        with archive.open("content.xml") as xml:
            try:
                parser.ParseFile(xml)
            except (expat.ExpatError, ValueError) as error:
                raise DataError(
                    f"{label} is damaged ({error}). "
                    "Save it again from the spreadsheet, or save it as CSV."
                ) from None
    for name, sheet in walker.sheets.items():
        sheet.extent.check(f"{label}, sheet {name!r}")
    cells = sum(sheet.extent.cells for sheet in walker.sheets.values())
    if cells > MAX_SHEET_CELLS:
        raise DataError(
            f"The sheets of {label} span {cells:,} cells together, and the limit is "
            f"{MAX_SHEET_CELLS:,}. Save the one that you need by itself."
        )
    return {name: sheet.merged for name, sheet in walker.sheets.items()}


class _LayoutWalker:
    """Measures the sheets as their XML is parsed. A run of like rows or cells is stored once."""

    def __init__(self, label: str) -> None:
        self.sheets: dict[str, _SheetLayout] = {}
        self._label = label
        self._sheet = _SheetLayout()
        self._rows = range(0)  # those that the current row element stands for, from 0
        self._column = 0

    def start_element(self, name: str, attributes: dict[str, str]) -> None:
        if name in _CELLS:
            self._take_cell(attributes)
        elif name == _TABLE + "table-row":
            repeats = _count(attributes, "number-rows-repeated")
            self._rows = range(self._rows.stop, self._rows.stop + repeats)
            self._column = 0
        elif name == _TABLE + "table":
            self._sheet = self.sheets.setdefault(
                attributes.get(_TABLE + "name", ""), _SheetLayout()
            )
            self._rows = range(0)

    def _take_cell(self, attributes: dict[str, str]) -> None:
        first = self._column
        self._column += _count(attributes, "number-columns-repeated")
        if _OFFICE + "value-type" not in attributes and _OFFICE + "value" not in attributes:
            return
        if self._column > MAX_FILE_COLUMNS:
            raise DataError(
                f"{self._label} has a cell in column {self._column:,}, and the limit is "
                f"{MAX_FILE_COLUMNS:,} columns. Delete any stray cell far from the table."
            )
        extent = self._sheet.extent
        extent.used_columns.update(range(first + 1, self._column + 1))
        if extent.last_row < self._rows.stop:
            extent.last_row = self._rows.stop
            extent.used_rows += self._rows.stop - self._rows.start
        height = _count(attributes, "number-rows-spanned")
        width = _count(attributes, "number-columns-spanned")
        if (height > 1 or width > 1) and extent.cells <= MAX_SHEET_CELLS:
            self._sheet.merged += [
                MergedRange(row, first, row + height - 1, first + width - 1) for row in self._rows
            ]


def _count(attributes: dict[str, str], name: str) -> int:
    return max(int(attributes.get(_TABLE + name, 1)), 1)
