"""CSV and TSV files."""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.delimited.decimal_marks import DecimalMarks
from pasa_core.files.delimited.dialect import detect, split_lines
from pasa_core.files.delimited.splitting import CheckedText, checked_rows, refuse_total
from pasa_core.files.excerpt import Excerpt
from pasa_core.files.fields.json_types import natural_records
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.names import matches
from pasa_core.files.options import ReadOptions
from pasa_core.files.read_ahead import parse_ahead
from pasa_core.files.reader import Reader
from pasa_core.files.storage.text_file import TextFile

_HEAD_LINES = 200


class CsvReader(Reader):
    def __init__(self, text: TextFile, size: int, options: ReadOptions, notes: list[str]) -> None:
        self._text = text
        self._dialect = detect(_head_lines(text, options), text.label, options, notes)
        names = [name or f"column_{i}" for i, name in enumerate(self._dialect.header, 1)]
        super().__init__(text.label, names, size, Markers(options))
        self._marks = DecimalMarks(self.excerpts, self._dialect.delimiter, options)
        if "," in self._marks.survey(list(dict.fromkeys(names))):
            notes.append(f"{self.label}: found decimal commas (--decimal overrides this).")

    def resolve(self, name: str) -> str:
        try:
            return super().resolve(name)
        except DataError as error:
            if matches(name, self.names) or "Did you mean" in str(error):
                raise
            raise DataError(
                f"{error} If those are not its column names, see --delimiter, --skip-rows "
                "and, for a file with no header, --columns."
            ) from None

    def excerpts(self, columns: Sequence[str], numeric: Collection[str] = ()) -> Iterator[Excerpt]:
        rows = refuse_total(checked_rows(self._text, self._dialect), self.label, self.missing.kept)
        return parse_ahead(partial(self._parse_rows, columns, numeric), map(self._watched, rows))

    def _watched(self, rows: CheckedText) -> CheckedText:
        if rows.ignored and self.first_ignored is None:
            self.first_ignored = f"{self.label}, line {rows.ignored}"
        return rows

    def records(self) -> Iterator[tuple[pl.DataFrame, float]]:
        columns = [self.resolve(name) for name in self.names]
        unnamed = [c for c, name in zip(columns, self._dialect.header, strict=True) if not name]
        empty = [column for column, kind in self.kinds(unnamed).items() if kind is None]
        return natural_records(self, [column for column in columns if column not in empty])

    def as_text(self, values: pl.Series, excerpt: Excerpt) -> pl.Series:
        text = super().as_text(values, excerpt)
        kind = self.kinds([text.name])[text.name]
        if kind == "boolean":
            lower = text.str.to_lowercase()
            return lower.zip_with(lower.is_in(["true", "false"]), text)
        if kind != "number":
            return text
        plain, parsed = self.plain_numbers(text, excerpt)
        if plain.str.ends_with("0").any():  # In a column of numbers, 1.50 is 1.5.
            plain = plain.str.replace(r"^(-?\d+\.\d+?)0+$", "${1}")
        return self.missing.from_numbers(plain, like=parsed)

    def plain_numbers(self, text: pl.Series, excerpt: Excerpt) -> tuple[pl.Series, pl.Series]:
        return self._marks.plain_numbers(text, excerpt)

    def _parse_rows(
        self, columns: Sequence[str], numeric: Collection[str], rows: CheckedText
    ) -> Excerpt:
        as_text: dict[str, pl.DataType] = dict.fromkeys(columns, pl.String())
        mark = self._marks.mark_to_parse(rows.data)
        parsed = {column: self._marks.safe_dtype(column, mark) for column in numeric}
        try:
            frame = self._read(rows, as_text | parsed, mark)
        except pl.exceptions.ComputeError:
            frame = self._read(rows, as_text, ".")
        return Excerpt(frame, lambda row: f"{self.label}, line {rows.lines[row]}", rows.done)

    def _read(self, rows: CheckedText, dtypes: dict[str, pl.DataType], mark: str) -> pl.DataFrame:
        wanted = {self.names.index(name): name for name in dtypes}
        schema = {
            str(index): dtypes[wanted[index]] if index in wanted else pl.String()
            for index in range(self._dialect.width)
        }
        # polars compares every field with every marker, so those that cannot occur are left out.
        markers = [m for m in self.missing.in_text if m and all(b in rows.data for b in m.encode())]
        frame = pl.read_csv(
            rows.data,
            has_header=False,
            separator=self._dialect.delimiter,
            schema=schema,
            columns=sorted(wanted),
            decimal_comma=mark == ",",
            null_values=markers or None,
            empty_string_is_null="" not in self.missing.kept,
        )
        return frame.rename({str(index): name for index, name in wanted.items()})


def _head_lines(text: TextFile, options: ReadOptions) -> list[str]:
    lines: list[str] = []
    for passage, _ in text.passages():
        lines += split_lines(passage)
        if len(lines) >= (options.skip_rows or 0) + _HEAD_LINES:
            break
    return lines
