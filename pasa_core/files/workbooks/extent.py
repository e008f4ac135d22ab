"""Refusing a workbook that would not fit in memory, before it is loaded.

A sheet is held as a full rectangle, so one stray cell in a far corner can ask for gigabytes.
"""

import zipfile
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

import polars as pl

from pasa_core.basics.limits import MAX_SHEET_CELLS, MAX_WORKBOOK_BYTES
from pasa_core.errors import DataError

# A cell that holds something. One that is only formatted closes at once, as <c/> or as <c></c>.
_CELL = r'<(?:\w+:)?c (?:[^>]* )?r="[A-Z]{1,3}[0-9]{1,9}"(?:[^>]*[^/>])?>\s*<[^/]'
# A rectangle of a million cells takes about a second to read, however few of them hold anything.
# A larger one is refused if the rows and columns in use make up less than a tenth of it.
_QUICKLY_READ_CELLS = 1_000_000
_LEAST_SHARE_USED = 0.1


@dataclass
class SheetExtent:
    """How far a sheet's values reach. Rows and columns count from 1."""

    last_row: int = 0
    used_rows: int = 0  # the number that hold a value
    used_columns: set[int] = field(default_factory=set)

    @property
    def last_column(self) -> int:
        return max(self.used_columns, default=0)

    @property
    def cells(self) -> int:
        return self.last_row * self.last_column

    def check(self, label: str) -> None:
        """Refuse a sheet that is too large, or that a stray cell has made large."""
        span = f"{label} spans {self.last_row:,} rows and {self.last_column:,} columns"
        if self.cells > MAX_SHEET_CELLS:
            raise DataError(
                f"{span}, and the limit is {MAX_SHEET_CELLS:,} cells. Delete any stray cell far "
                "from the table, or save as CSV."
            )
        used_cells = self.used_rows * len(self.used_columns)
        if self.cells > _QUICKLY_READ_CELLS and used_cells < _LEAST_SHARE_USED * self.cells:
            raise DataError(
                f"{span}, but only {self.used_rows:,} rows and {len(self.used_columns):,} columns "
                "hold anything. Delete the stray cell in its last row or its last column."
            )


def check_size(path: Path, label: str) -> None:
    """Refuse a workbook that unpacks to more than the limit."""
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > MAX_WORKBOOK_BYTES:
        raise DataError(
            f"{label} unpacks to {size >> 20:,} MiB, and the limit for a workbook is "
            f"{MAX_WORKBOOK_BYTES >> 20:,} MiB. Save the sheet as CSV."
        )


def check_cells(path: Path, sheet: str, label: str) -> None:
    """Check the extent of one sheet of an .xlsx file."""
    if not zipfile.is_zipfile(path):
        return  # The old format has fewer cells than the limit.
    with zipfile.ZipFile(path) as archive:
        if member := _member(archive, sheet):
            _extent(archive, member).check(label)


def _member(archive: zipfile.ZipFile, sheet: str) -> str | None:
    """The part of an .xlsx file that holds a sheet."""
    if "xl/workbook.xml" not in archive.namelist():
        return None
    book, links = (
        ElementTree.fromstring(archive.read(name))
        for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    entry = next(entry for entry in book.iterfind(".//{*}sheet") if entry.get("name") == sheet)
    key = next(value for name, value in entry.items() if name.endswith("}id"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    return str(PurePosixPath("xl", target)).lstrip("/")


def _extent(archive: zipfile.ZipFile, member: str) -> SheetExtent:
    """How far a sheet's values reach, found by searching its XML without parsing it."""
    extent = SheetExtent()
    overlap = b""  # A cell's tag may lie across two chunks.
    with archive.open(member) as xml:
        while chunk := xml.read(1 << 23):
            text = (overlap + chunk).decode(errors="ignore")
            overlap = chunk[-256:]
            cells = pl.Series([text]).str.extract_all(_CELL)[0]
            places = cells.str.extract_groups(r'\br="([A-Z]+)([0-9]+)"').struct.unnest()
            extent.used_columns.update(map(_column_number, places["1"].unique()))
            rows = places["2"].unique().cast(pl.Int64)
            new_rows = rows.filter(rows > extent.last_row)
            extent.used_rows += len(new_rows)
            extent.last_row = max([extent.last_row, *new_rows.top_k(1)])
    return extent


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters)))
