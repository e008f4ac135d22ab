"""Find the delimiter, the header and the way of quoting of delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING

from pasa_core.basics.limits import MAX_FILE_COLUMNS
from pasa_core.data.missing import FILE_MARKERS
from pasa_core.errors import DataError, EmptyFileError
from pasa_core.files.fields.names import normalized
from pasa_core.files.fields.numerals import NUMBER_LIKE
from pasa_core.files.options import ReadOptions
from pasa_core.files.storage.text_file import TextFile, drop_lines

if TYPE_CHECKING:
    from _csv import Reader as CellReader

# A tie goes to the earlier one: commas are the likeliest to stand inside values.
_DELIMITERS = "\t;|,"
# A judgement: enough rows to outnumber any titles above the header.
_SAMPLE_ROWS = 200
_SAMPLE_BYTES = 4 << 20  # A very wide file shows its dialect in fewer rows.


@dataclass(frozen=True)
class Dialect:
    """How one delimited file is laid out."""

    delimiter: str
    header: list[str]  # one name per field, empty where the file gives none
    first_line: int  # where the data starts, counting from 1
    quotes: str | None  # as --quotes has it

    @property
    def width(self) -> int:
        return len(self.header)


@dataclass(frozen=True)
class _Row:
    """One of the first rows, with the lines of the file that it spans."""

    cells: list[str]
    first_line: int
    last_line: int
    starts_quoted: bool


@dataclass(frozen=True)
class _FileStart:
    """The first lines that may hold the header, and the number of lines above them."""

    lines: list[str]
    above: int


def cell_reader(
    lines: Iterable[str], delimiter: str, *, strict: bool = False, has_quotes: bool = True
) -> "CellReader":
    """The csv module's reader, set to pass over the spaces after a delimiter."""
    return csv.reader(
        lines,
        delimiter=delimiter,
        skipinitialspace=delimiter != " ",
        strict=strict,
        quoting=csv.QUOTE_MINIMAL if has_quotes else csv.QUOTE_NONE,
    )


def detect(text: TextFile, options: ReadOptions, notes: list[str]) -> Dialect:
    """Work out a file's dialect from its first rows, as far as the options leave it open."""
    label = text.label
    delimiter = options.separator
    quoted = options.quotes != "none"
    first_line = next(text.chunks(), (b"", 1.0))[0][:100].partition(b"\n")[0]
    if hint := re.fullmatch(rb'"?sep=([\t -~])"?\s*', first_line):  # Excel's own line
        delimiter = delimiter or hint[1].decode()
    head = _read_head(text, max(options.skip_rows or 0, bool(hint)), options)
    delimiter = delimiter or max(_DELIMITERS, key=lambda d: _score(_parse(head, d, quoted), d))
    rows = _parse(head, delimiter, quoted)
    if not rows:
        below = f" below the {options.skip_rows} lines of --skip-rows" if options.skip_rows else ""
        raise EmptyFileError(f"{label} is empty{below}.")
    if options.columns:
        names = [name.strip() for name in options.columns]
        return Dialect(delimiter, names, _first_named_line(rows, names, label), options.quotes)
    if options.skip_rows is None:
        titles = _count_titles(rows)
        rows = rows[titles:]
        _require_header(rows, label)
        if titles:
            noun = "line" if titles == 1 else "lines"
            notes.append(
                f"{label}: skipped {titles} title {noun} and took line "
                f"{rows[0].first_line} as the header (--skip-rows overrides this)."
            )
    return Dialect(delimiter, _header(rows), rows[0].last_line + 1, options.quotes)


def _read_head(text: TextFile, skipped: int, options: ReadOptions) -> _FileStart:
    """The first lines of a file, below the `skipped` ones and any blank ones after those."""
    data = b""
    above = 0
    for chunk, _ in text.chunks():
        if not data:
            chunk, dropped = drop_lines(chunk, skipped - above)
            blank = chunk.count(b"\n", 0, len(chunk) - len(chunk.lstrip()))
            chunk, _ = drop_lines(chunk, blank)
            above += dropped + blank
        data += chunk
        if data.count(b"\n") >= (_SAMPLE_ROWS if len(data) < _SAMPLE_BYTES else 2):
            break
    lines = _first_lines(data)
    if lines and any(
        lines[0].count(d) > MAX_FILE_COLUMNS for d in options.separator or _DELIMITERS
    ):
        raise DataError(
            f"{text.label} has more than {MAX_FILE_COLUMNS:,} columns, which is the limit. "
            "Save it with the columns that the model needs."
        )
    if options.quotes in (None, "backslash") and b'\\"' in data:
        other = _first_lines(doubled(data))
        if options.quotes or _well_quoted(other) > _well_quoted(lines):
            lines = other
    return _FileStart(lines, above)


def _first_lines(data: bytes) -> list[str]:
    """The first lines, split only at line feeds: `str.splitlines` also splits at form feeds."""
    return list(islice(io.StringIO(data.decode(), newline="\n"), 50 * _SAMPLE_ROWS))


def _well_quoted(lines: list[str]) -> int:
    """The most rows that any delimiter gives before a quote is out of place."""
    counts: Counter[str] = Counter()
    for delimiter in _DELIMITERS:
        with suppress(csv.Error):
            for cells in cell_reader(lines, delimiter, strict=True):
                counts[delimiter] += len(cells) > 1
    return max(counts.values(), default=0)


def _parse(head: _FileStart, delimiter: str, has_quotes: bool) -> list[_Row]:
    """The first rows that are not blank, as this delimiter splits them."""
    reader = cell_reader(head.lines, delimiter, has_quotes=has_quotes)
    rows: list[_Row] = []
    start = 0
    try:
        for fields in reader:
            end = reader.line_num
            if any(cells := [field.strip() for field in fields]):
                quoted = head.lines[start].startswith('"')
                rows.append(_Row(cells, head.above + start + 1, head.above + end, quoted))
            if len(rows) == _SAMPLE_ROWS:
                break
            start = end
    except csv.Error:
        pass  # The rows so far show the dialect, and reading reports the fault with its line.
    return rows


def _usual_width(rows: list[_Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (widths[width], width))


def _score(rows: list[_Row], delimiter: str) -> tuple[float, bool]:
    """The share of rows that the delimiter splits alike. If none splits any, the comma wins."""
    split = [row for row in rows if len(row.cells) > 1]
    if not split or (2 * len(split) < len(rows) and len(rows[-1].cells) == 1):
        return 0, delimiter == ","
    width = _usual_width(split)
    return sum(len(row.cells) == width for row in split) / len(rows), False


def _is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER_LIKE, cell) is not None


def _is_word(cell: str) -> bool:
    return cell not in FILE_MARKERS and not _is_number(cell)


def _heads_numbers(rows: list[_Row]) -> bool:
    """Whether a word in the first row stands above a column of numbers."""
    for index, cell in enumerate(rows[0].cells):
        below = [row.cells[index] for row in rows[1:] if index < len(row.cells)]
        if _is_word(cell) and sum(map(_is_number, below)) > sum(map(_is_word, below)):
            return True
    return False


def _looks_like_data(rows: list[_Row]) -> bool:
    return any(map(_is_number, rows[0].cells)) and not _heads_numbers(rows)


def _count_titles(rows: list[_Row]) -> int:
    """The rows above the header. None counts as a title unless a likely header follows."""
    width = _usual_width(rows[len(rows) // 2 :])
    for index, row in enumerate(rows[:-1]):
        if not _may_be_title(row, rows[index + 1 :], width):
            return 0 if _looks_like_data(rows[index:]) else index
        heads_data = _looks_like_data(rows[index + 1 :]) and not _looks_like_data(rows[index:])
        if index and heads_data and len(row.cells) >= max(width - 1, 2):
            return index
    return 0


def _may_be_title(row: _Row, below: list[_Row], width: int) -> bool:
    """Whether a row is shaped unlike the table below it, or is set apart from it."""
    filled = sum(map(bool, row.cells))
    following = below[0]
    if any(map(_is_number, following.cells)) and len(following.cells) == width <= filled + 1:
        return False
    padded = not row.cells[-1] and 2 * filled <= width  # a spreadsheet fills the row with commas
    set_apart = following.first_line > row.last_line + 1 and _heads_numbers(below)
    return len(row.cells) != width or padded or set_apart or row.cells[0].startswith("# ")


def _require_header(rows: list[_Row], label: str) -> None:
    if _looks_like_data(rows):
        shown = ", ".join(rows[0].cells[:5])
        raise DataError(
            f"{label} seems to have no header: line {rows[0].first_line} holds data ({shown}). "
            f"Name its {len(rows[0].cells)} columns with --columns, or, if that line is the "
            f"header, say so with --skip-rows {rows[0].first_line - 1}."
        )


def _header(rows: list[_Row]) -> list[str]:
    """The names in the first row, padded or trimmed to the width of the rows below."""
    first, *others = rows[0].cells
    names = [first.removeprefix("# "), *others]  # numpy.savetxt writes its header as a comment.
    body = rows[1:]
    width = _usual_width(body) if body else len(names)
    if width < len(names) and not any(names[width:]):
        return names[:width]
    if width > len(names) and not any(any(row.cells[len(names) :]) for row in body):
        return names + [""] * (width - len(names))  # every row ends in a delimiter
    if width == len(names) + 1 and all(row.starts_quoted for row in rows):
        return ["", *names]  # R's write.table gives its row names no heading
    return names


def _first_named_line(rows: list[_Row], names: list[str], label: str) -> int:
    """Where the data starts under --columns. A first row that repeats the names is no data."""
    width = _usual_width(rows)
    if width != len(names):
        raise DataError(
            f"--columns gives {len(names)} names, but {label} has {width} columns. "
            "Give one name for each column or, if the columns are split wrongly, set "
            "--delimiter."
        )
    repeats_names = list(map(normalized, rows[0].cells)) == list(map(normalized, names))
    return rows[0].last_line + 1 if repeats_names else rows[0].first_line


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
        numeric = [i for i, value in enumerate(top) if i != place and _is_number(value.strip())]
        below = [cell for row in (*whole, bottom) for i in numeric if (cell := row[i].strip())]
        alike = sum(_is_number(cell) or cell in FILE_MARKERS for cell in below)
        # Prose may have as many commas by chance, but not numbers in the same places as well.
        if 2 * alike > len(below) or (not numeric and whole and len(cells) > 1):
            raise DataError(
                f"{label}, line {line}: a quote opens here and closes {len(middle) + 1} lines "
                "below, and those lines look like rows. If the quotes are plain characters, such "
                "as inches, pass --quotes none. If it is all one value, pass --quotes doubled."
            )
