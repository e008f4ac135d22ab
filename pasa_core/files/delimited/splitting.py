"""Splitting delimited text into rows, each checked to have the header's number of fields.

polars pads a short row, and cuts a long one when it reads some columns only. It is therefore
given nothing but rows that are checked here.
"""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pasa_core.errors import DataError
from pasa_core.files.delimited.dialect import Dialect
from pasa_core.files.delimited.row_ends import RowEnds, scan
from pasa_core.files.storage.text_file import TextFile

_LONGEST_ROW = 32 << 20
_TOTAL = re.compile(rb'[ ,;|\t"]*((?i:(?:grand )?totals?|sum|summe|gesamt):?)[ "]*[,;|\t]')


@dataclass(frozen=True)
class CheckedText:
    """Well-formed rows, and the line of the file on which each starts."""

    data: bytes
    lines: NDArray[np.int64]
    done: float = 0.0  # the share of the file read so far
    ignored: int = 0  # the line of the first empty row among them


def checked_rows(text: TextFile, dialect: Dialect) -> Iterator[CheckedText]:
    """The rows under the header, but for empty ones."""
    line, rest = 1, b""
    for passage, done in text.passages():
        while line < dialect.first_line and passage:
            passage, line = passage[passage.index(b"\n") + 1 :], line + 1
        if not (passage := rest + passage):
            continue
        if layout := scan(passage, dialect.delimiter):
            rows, rest, used = _regular(passage, layout, line, dialect, text.label)
        else:
            rows, rest, used = _irregular(passage, line, dialect, text.label)
        line += used
        if rows.data:
            yield replace(rows, done=done)
        if len(rest) > _LONGEST_ROW:
            break
    if rest:
        raise _open_quote(text.label, line)


def refuse_total(
    passages: Iterator[CheckedText], label: str, real: Collection[str]
) -> Iterator[CheckedText]:
    """Pass the rows on, but stop at a spreadsheet's last line of totals: it is no observation."""
    last: CheckedText | None = None
    earlier = b""
    for rows in passages:
        last, earlier = rows, last.data if last else b""
        if rows.done == 1:  # known to be the end, so the row is refused before anyone uses it
            _check_last_row(rows, earlier, label, real)
        yield rows
    if last:
        _check_last_row(last, earlier, label, real)


def _check_last_row(rows: CheckedText, earlier: bytes, label: str, real: Collection[str]) -> None:
    start = rows.data.rfind(b"\n", 0, -1) + 1
    found = _TOTAL.match(rows.data, start)
    if not found or found[1] in earlier or found[1] in rows.data[:start]:
        return
    if (word := found[1].decode()) not in real:
        raise DataError(
            f"{label}, line {rows.lines[-1]}: the last row starts with {word!r} and seems to sum "
            f"up the others. Delete it or, if it is an ordinary row, pass --keep-na {word!r}."
        )


def _regular(
    passage: bytes, layout: RowEnds, line: int, dialect: Dialect, label: str
) -> tuple[CheckedText, bytes, int]:
    """The passage's whole rows, the bytes left over and the number of lines used."""
    end = int(layout.ends[-1]) + 1
    data, lines = passage[:end], line + layout.lines[:-1]
    filled = _filled(data, layout, dialect.delimiter)
    if len(ragged := np.flatnonzero(filled & (layout.fields != dialect.width))):
        raise _ragged(label, int(lines[ragged[0]]), int(layout.fields[ragged[0]]), dialect)
    ignored = 0
    if not filled.all():
        ignored = int(lines[~filled][0]) if filled[np.argmin(filled) :].any() else 0
        lengths = np.diff(layout.ends, prepend=-1)
        data = np.frombuffer(data, np.uint8)[np.repeat(filled, lengths)].tobytes()
        lines = lines[filled]
    return CheckedText(data, lines, ignored=ignored), passage[end:], int(layout.lines[-1])


def _filled(data: bytes, layout: RowEnds, delimiter: str) -> NDArray[np.bool_]:
    """Whether each row holds anything but delimiters, spaces and quotes."""
    filler = f' \t\n"{delimiter}'.encode()
    is_filler = np.isin(np.arange(256), list(filler))
    text = np.frombuffer(data, np.uint8)
    starts = np.concatenate(([0], layout.ends[:-1] + 1))
    suspects = np.arange(len(starts))
    # A few bytes clear nearly every row, which leaves little for the loop below.
    for step in range(4):
        positions = np.minimum(starts[suspects] + step, layout.ends[suspects])
        suspects = suspects[is_filler[text[positions]]]
    filled = np.ones(len(starts), bool)
    for row in suspects:
        filled[row] = bool(data[starts[row] : layout.ends[row]].strip(filler))
    return filled


def _irregular(
    passage: bytes, line: int, dialect: Dialect, label: str
) -> tuple[CheckedText, bytes, int]:
    """As `_regular`, for quotes that polars misreads: 5" pipe, or a space before a quote."""
    # The extra line joins a row whose quote is still open, which marks that row as unfinished.
    lines = [*io.StringIO(passage.decode(), newline="\n"), "\n"]
    reader = csv.reader(
        lines, delimiter=dialect.delimiter, skipinitialspace=dialect.delimiter != " "
    )
    clean = io.StringIO()
    writer = csv.writer(clean, delimiter=dialect.delimiter, lineterminator="\n")
    starts, used, empty = [], 0, 0
    try:
        for fields in reader:
            if reader.line_num == len(lines):
                break
            if reader.line_num > used + 1:
                _check_quotes("".join(lines[used : reader.line_num]), dialect.delimiter)
            if any(map(str.strip, fields)):
                if len(fields) != dialect.width:
                    raise _ragged(label, line + used, len(fields), dialect)
                writer.writerow(fields)
                starts.append(line + used)
            else:
                empty = empty or line + used
            used = reader.line_num
    except csv.Error:
        raise _open_quote(label, line + used) from None
    ignored = empty if starts and starts[-1] > empty else 0
    rows = CheckedText(clean.getvalue().encode(), np.array(starts, np.int64), ignored=ignored)
    return rows, "".join(lines[used:-1]).encode(), used


def _check_quotes(row: str, delimiter: str) -> None:
    """Refuse a row of several lines that two stray quotes may have joined."""
    tight = re.sub(r'" +', '"', row)
    list(csv.reader([tight], delimiter=delimiter, skipinitialspace=True, strict=True))


def _open_quote(label: str, line: int) -> DataError:
    return DataError(
        f"{label}, line {line}: a quoted field is never closed. "
        'The file is truncated, or has a stray quote (").'
    )


def _ragged(label: str, line: int, fields: int, dialect: Dialect) -> DataError:
    cause = (
        "The row is incomplete, or the file is truncated"
        if fields < dialect.width
        else f"A value that holds {dialect.delimiter!r} needs quotes"
    )
    return DataError(
        f"{label}, line {line}: expected {dialect.width} fields and found {fields}. {cause}. "
        "If the layout is misread, set --delimiter or --skip-rows."
    )
