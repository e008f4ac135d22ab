"""CSV and TSV files."""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, partial

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files import numbers
from pasa_core.files.chunk import Chunk
from pasa_core.files.decoding import TextFile
from pasa_core.files.dialect import detect, split_lines
from pasa_core.files.inference import Tally
from pasa_core.files.missing import Missing
from pasa_core.files.natural import natural_records
from pasa_core.files.options import ReadOptions
from pasa_core.files.rows import Rows, checked_rows
from pasa_core.files.source import Source

_HEAD_LINES = 200


class DelimitedSource(Source):
    def __init__(self, text: TextFile, size: int, options: ReadOptions, notes: list[str]) -> None:
        lines: list[str] = []
        for block, _ in text.blocks():
            lines += split_lines(block)
            if len(lines) >= (options.skip_rows or 0) + _HEAD_LINES:
                break
        self.dialect = detect(lines, text.label, options, notes)
        names = [name or f"column_{i}" for i, name in enumerate(self.dialect.header, 1)]
        super().__init__(text.label, names, size, Missing(options))
        self._text = text
        self._thousands = options.thousands
        self._given_mark = options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
        self._marks: dict[str, str] = {}

    def chunks(self, columns: Sequence[str], numeric: Collection[str] = ()) -> Iterator[Chunk]:
        for rows, done in checked_rows(self._text, self.dialect):
            as_text = dict.fromkeys(columns, pl.String())
            try:
                frame = self._read(rows, as_text | {name: self._dtype(name) for name in numeric})
            except pl.exceptions.ComputeError:
                frame = self._read(rows, {**as_text})
            yield Chunk(frame, partial(self._place, rows), done)

    def records(self) -> Iterator[tuple[pl.DataFrame, float]]:
        columns = [self.resolve(name) for name in self.names]
        unnamed = [c for c, name in zip(columns, self.dialect.header, strict=True) if not name]
        empty = [column for column, kind in self.kinds(unnamed).items() if kind is None]
        return natural_records(self, [column for column in columns if column not in empty])

    def as_text(self, values: pl.Series, chunk: Chunk) -> pl.Series:
        text = super().as_text(values, chunk)
        if self.kinds([text.name])[text.name] != "number":
            return text
        plain, parsed = self.plain_numbers(text, chunk)
        return self.missing.from_numbers(plain, like=parsed)

    def plain_numbers(self, text: pl.Series, chunk: Chunk) -> tuple[pl.Series, pl.Series]:
        parsed = text.cast(pl.Float64, strict=False)
        all_parsed = parsed.null_count() == text.null_count()
        if all_parsed and not text.str.contains(".", literal=True).any():
            return text, parsed
        mark = self._decimal_mark(text, chunk)
        if all_parsed and mark == ".":
            return text, parsed
        plain = numbers.rewrite(text, mark, self._thousands)
        parsed = plain.cast(pl.Float64, strict=False)
        if mark == ",":
            pointed = text.str.contains(".", literal=True) & (plain == text) & parsed.is_not_null()
            chunk.refuse(text, pointed, lambda _: _MIXED_MARKS)
        return plain, parsed

    def _read(self, rows: Rows, dtypes: dict[str, pl.DataType]) -> pl.DataFrame:
        wanted = {self.names.index(name): name for name in dtypes}
        schema = {
            str(index): dtypes[wanted[index]] if index in wanted else pl.String()
            for index in range(self.dialect.width)
        }
        # polars takes one list of markers for all columns, and is quicker with a short one.
        markers = [m for m in self.missing.in_text if m and m.encode()[:1] in rows.data]
        frame = pl.read_csv(
            rows.data,
            has_header=False,
            separator=self.dialect.delimiter,
            schema=schema,
            columns=sorted(wanted),
            null_values=markers or None,
            empty_string_is_null="" not in self.missing.kept,
        )
        return frame.rename({str(index): name for index, name in wanted.items()})

    def _place(self, rows: Rows, row: int) -> str:
        return f"{self.label}, line {rows.lines[row]}"

    def _dtype(self, column: str) -> pl.DataType:
        """The type that polars can parse at once without misreading a decimal mark."""
        mark = self._given_mark or self._marks.get(column) or self._head_marks.get(column)
        if mark is None:
            return pl.Float64() if self._shared_mark == "." else pl.Int64()
        return pl.Float64() if mark == "." else pl.String()

    @cached_property
    def _head_marks(self) -> dict[str, str]:
        """The decimal marks that the numeric columns show in the first rows."""
        marks = {}
        first = next(self.chunks(list(dict.fromkeys(self.names))), None)
        for column in first.frame.head(2000) if first else ():
            if mark := numbers.evident_mark(column.str.strip_chars()):
                tally = Tally(self.missing)
                tally.add(column)
                if tally.kind == "number":
                    marks[column.name] = mark
        return marks

    @cached_property
    def _shared_mark(self) -> str | None:
        """The mark for a column that shows none itself, if the rest of the file agrees on one."""
        marks = set(self._head_marks.values())
        if self.dialect.delimiter == ",":
            marks.add(".")
        return marks.pop() if len(marks) == 1 else None

    def _decimal_mark(self, text: pl.Series, chunk: Chunk) -> str:
        column = text.name
        if known := self._given_mark or self._marks.get(column) or self._head_marks.get(column):
            return known
        mark = numbers.evident_mark(text)
        if mark is None:
            ambiguous = text.str.contains(numbers.AMBIGUOUS)
            if not ambiguous.any():
                return "."
            mark = self._borrowed_mark(text) or self._later_mark(column)
            if mark is None:
                chunk.refuse(text, ambiguous, _two_readings)
                raise DataError(f"{self.label}: pass --decimal.")
        self._marks[column] = mark
        return mark

    def _borrowed_mark(self, text: pl.Series) -> str | None:
        # A comma delimiter alone speaks for 1.234, but says nothing of a quoted "1,234".
        if not self._head_marks and text.str.contains(",", literal=True).any():
            return None
        return self._shared_mark

    def _later_mark(self, column: str) -> str | None:
        values = (chunk.frame[column].str.strip_chars() for chunk in self.chunks([column]))
        return next(filter(None, map(numbers.evident_mark, values)), None)


_MIXED_MARKS = "but its decimal mark is taken to be a comma. Correct the value, or set --decimal."


def _two_readings(value: str) -> str:
    mark, other = (".", ",") if "." in value else (",", ".")
    return (
        f"which could be {value.replace(',', '.')} or {value.replace(mark, '')}. "
        f"Pass --decimal '{mark}' for the first, or --thousands '{mark}' "
        f"(the same as --decimal '{other}') for the second."
    )
