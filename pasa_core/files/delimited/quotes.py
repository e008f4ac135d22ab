"""Quotes that are not as RFC 4180 has them: escaped with a backslash, or stray."""

import re
from collections.abc import Sequence

from pasa_core.data.missing import FILE_MARKERS
from pasa_core.errors import DataError
from pasa_core.files.fields.numerals import NUMBER_LIKE


def doubled(text: bytes) -> bytes:
    r"""The text with each \" as "". In \\" the backslash is escaped, and the quote is not."""
    stand_in = b"\xff\xff"  # never in UTF-8
    return text.replace(b"\\\\", stand_in).replace(b'\\"', b'""').replace(stand_in, b"\\\\")


def refuse_swallowed(cells: Sequence[str], delimiter: str, label: str, line: int) -> None:
    """Refuse a row if a value of several lines is really whole rows between two stray quotes."""
    for place, cell in enumerate(cells):
        if "\n" not in cell:
            continue
        first, *middle, last = (text.split(delimiter) for text in cell.split("\n"))
        top, bottom = [*cells[:place], *first], [*last, *cells[place + 1 :]]
        inner = [row for row in middle if any(row)]
        whole = [row for row in inner if len(row) == len(cells)]
        if len(top) != len(cells) or len(bottom) != len(cells) or 2 * len(whole) < len(inner):
            continue
        numeric = [i for i, value in enumerate(top) if i != place and _is_number(value)]
        below = [cell for row in (*whole, bottom) for i in numeric if (cell := row[i].strip())]
        alike = sum(_is_number(cell) or cell in FILE_MARKERS for cell in below)
        # Prose may have as many commas by chance, but not numbers in the same places as well.
        if 2 * alike > len(below) or (not numeric and whole and len(cells) > 1):
            raise DataError(
                f"{label}, line {line}: a quote opens here and closes {len(middle) + 1} lines "
                "below, and those lines look like rows. If the quotes are plain characters, such "
                "as inches, pass --quotes none. If it is all one value, pass --quotes doubled."
            )


def _is_number(value: str) -> bool:
    return re.fullmatch(NUMBER_LIKE, value.strip()) is not None
