"""Splitting delimited text into rows, each checked to have the header's number of fields.

polars pads a short row, and cuts a long one when it reads some columns only. It is therefore
given nothing but rows that are checked here.
"""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pasa_core.basics.limits import MAX_LINE_BYTES
from pasa_core.errors import DataError
from pasa_core.files.delimited.dialect import Dialect, cell_reader, doubled, refuse_swallowed
from pasa_core.files.delimited.row_ends import RowEnds, scan
from pasa_core.files.storage.text_file import TextFile, drop_lines


@dataclass(frozen=True)
class CheckedText:
    """Well-formed rows, and the line of the file on which each starts."""

    data: bytes
    lines: NDArray[np.int64]
    done: float  # the share of the file read so far


class Splitter:
    """One reading of the rows under the header. Empty ones are left out, unless `keep_empty`."""

    def __init__(self, text: TextFile, dialect: Dialect, keep_empty: bool) -> None:
        self._text = text
        self._dialect = dialect
        self._keep_empty = keep_empty
        self._backslashes = dialect.quotes == "backslash"
        self._line = 1  # where the text that is not yet split starts
        self._rest = b""

    def __iter__(self) -> Iterator[CheckedText]:
        for chunk, done in self._text.chunks():
            chunk, dropped = drop_lines(chunk, self._dialect.first_line - self._line)
            self._line += dropped
            chunk = self._rest + chunk
            self._rest = b""
            if done == 1 and chunk.endswith(b"\n\n"):  # An editor's last lines are no rows.
                chunk = chunk.rstrip(b"\n") + b"\n"
            if not chunk or (chunk.isspace() and not self._keeps_blank_lines):
                self._line += chunk.count(b"\n")
                continue
            chunk = self._unescaped(chunk)
            ends = scan(chunk, self._dialect.delimiter, self._dialect.quotes != "none")
            data, lines = self._regular(chunk, ends) if ends else self._irregular(chunk)
            if data:
                yield CheckedText(data, lines, done)
            if len(self._rest) > MAX_LINE_BYTES:
                break
        if self._rest:
            raise self._open_quote(self._line)

    @property
    def _keeps_blank_lines(self) -> bool:
        return self._keep_empty and self._dialect.width == 1

    def _unescaped(self, chunk: bytes) -> bytes:
        """The chunk with its backslash escapes turned into doubled quotes, if the file has them.

        It is taken to have them from the first chunk in which that gives more whole rows.
        """
        if b"\\" not in chunk or not (self._backslashes or self._dialect.quotes is None):
            return chunk
        other = doubled(chunk)
        if not self._backslashes and other != chunk:
            self._backslashes = self._whole_rows(other) > self._whole_rows(chunk)
        return other if self._backslashes else chunk

    def _whole_rows(self, chunk: bytes) -> int:
        ends = scan(chunk, self._dialect.delimiter, True)
        return int((ends.fields == self._dialect.width).sum()) if ends else 0

    def _regular(self, chunk: bytes, ends: RowEnds) -> tuple[bytes, NDArray[np.int64]]:
        """The whole rows of a chunk with regular quotes, and the line on which each starts.

        An unfinished last row is kept for the next chunk.
        """
        end = int(ends.ends[-1]) + 1
        data = chunk[:end]
        lines = self._line + ends.lines[:-1]
        self._check_joined(data, ends)
        kept = _filled(data, ends, self._dialect.delimiter)
        fits = ends.fields == self._dialect.width
        if len(ragged := np.flatnonzero(kept & ~fits)):
            raise self._ragged(int(lines[ragged[0]]), int(ends.fields[ragged[0]]))
        kept = fits if self._keep_empty else kept
        if not kept.all():
            lengths = np.diff(ends.ends, prepend=-1)
            data = np.frombuffer(data, np.uint8)[np.repeat(kept, lengths)].tobytes()
            lines = lines[kept]
        self._line += int(ends.lines[-1])
        self._rest = chunk[end:]
        return data, lines

    def _check_joined(self, data: bytes, ends: RowEnds) -> None:
        """Refuse rows that stray quotes have joined. They start and end with a whole line."""
        if ends.line_fields is None or self._dialect.quotes is not None:
            return
        whole = ends.line_fields >= self._dialect.width
        first, last = ends.lines[:-1], ends.lines[1:] - 1
        for row in np.flatnonzero((last > first) & whole[first] & whole[last]):
            text = data[ends.ends[row - 1] + 1 if row else 0 : ends.ends[row] + 1].decode()
            line = self._line + int(first[row])
            refuse_swallowed(self._cells(text), self._dialect.delimiter, self._text.label, line)

    def _cells(self, row: str) -> list[str]:
        """The values of a row with regular quotes. The csv module limits their length."""
        cells = [""]
        for index, piece in enumerate(row.removesuffix("\n").split('"')):
            first, *others = [piece] if index % 2 else piece.split(self._dialect.delimiter)
            cells[-1] += first
            cells += others
        return cells

    def _irregular(self, chunk: bytes) -> tuple[bytes, NDArray[np.int64]]:
        """As `_regular`, for quotes that polars misreads: 5" pipe, or a space before a quote."""
        # The extra line joins a row whose quote is still open, which marks that row as unfinished.
        lines = [*io.StringIO(chunk.decode(), newline="\n"), "\n"]
        delimiter = self._dialect.delimiter
        width = self._dialect.width
        reader = cell_reader(lines, delimiter)
        clean = io.StringIO()
        writer = csv.writer(clean, delimiter=delimiter, lineterminator="\n")
        starts = []
        used = 0
        try:
            for cells in reader:
                if reader.line_num == len(lines):
                    break
                line = self._line + used
                cells = cells or [""]
                if reader.line_num > used + 1:
                    self._check_quotes("".join(lines[used : reader.line_num]), cells, line)
                if any(map(str.strip, cells)) or (self._keep_empty and len(cells) == width):
                    if len(cells) != width:
                        raise self._ragged(line, len(cells))
                    writer.writerow(cells)
                    starts.append(line)
                used = reader.line_num
        except csv.Error:
            raise self._open_quote(self._line + used) from None
        self._line += used
        self._rest = "".join(lines[used:-1]).encode()
        return clean.getvalue().encode(), np.array(starts, np.int64)

    def _check_quotes(self, row: str, cells: list[str], line: int) -> None:
        """Refuse a row of several lines that two stray quotes may have joined."""
        delimiter = self._dialect.delimiter
        # A strict reading raises csv.Error for a quote that closes in the middle of a value.
        list(cell_reader([re.sub(r'" +', '"', row)], delimiter, strict=True))
        if self._dialect.quotes is None:
            refuse_swallowed(cells, delimiter, self._text.label, line)

    def _open_quote(self, line: int) -> DataError:
        within = f" within {MAX_LINE_BYTES >> 20} MiB" if len(self._rest) > MAX_LINE_BYTES else ""
        return DataError(
            f"{self._text.label}, line {line}: a quoted field is never closed{within}. The file is "
            'truncated, or has a stray quote ("). If no value is quoted, pass --quotes none.'
        )

    def _ragged(self, line: int, fields: int) -> DataError:
        cause = (
            "The row is incomplete, the file is truncated, or it is a total or a footnote to delete"
            if fields < self._dialect.width
            else f"A value that holds {self._dialect.delimiter!r} needs quotes"
        )
        return DataError(
            f"{self._text.label}, line {line}: expected {self._dialect.width} fields and found "
            f"{fields}. {cause}. If the layout is misread, set --delimiter, --quotes or "
            "--skip-rows."
        )


def cells_from_end(data: bytes, delimiter: str, count: int) -> list[str]:
    """The values on a line near the end, where the last is 1."""
    lines = data[-(1 << 16) :].decode(errors="ignore").split("\n")
    with suppress(IndexError, csv.Error):
        return next(cell_reader([lines[-1 - count]], delimiter), [])
    return []


def _filled(data: bytes, ends: RowEnds, delimiter: str) -> NDArray[np.bool_]:
    """Whether each row holds anything but delimiters, spaces and quotes."""
    has_content = ~np.isin(np.arange(256), list(f' \t\n"{delimiter}'.encode()))
    text = np.frombuffer(data, np.uint8)
    starts = np.concatenate(([0], ends.ends[:-1] + 1))
    filled = has_content.take(text.take(starts))
    suspects = np.flatnonzero(~filled & (starts < ends.ends))
    # A few bytes clear nearly every row, which spares most chunks a look at them all.
    for step in range(1, 4):
        is_cleared = has_content[text[np.minimum(starts[suspects] + step, ends.ends[suspects])]]
        filled[suspects[is_cleared]] = True
        suspects = suspects[~is_cleared]
    if len(suspects):
        return np.asarray(np.logical_or.reduceat(has_content[text], starts))
    return np.asarray(filled)
