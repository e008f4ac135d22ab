"""CSV and TSV files."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.delimited.decimal_marks import DecimalMarks
from pasa_core.files.delimited.dialect import detect
from pasa_core.files.delimited.shortcuts import read_numbers
from pasa_core.files.delimited.splitting import CheckedText, Splitter, cells_from_end
from pasa_core.files.fields.json_types import natural_records
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.names import matches
from pasa_core.files.options import Kind, ReadOptions
from pasa_core.files.raw_batch import RawBatch
from pasa_core.files.reader import KEEP_TOTALS, CodesAmong, ReadingWarning, TableReader
from pasa_core.files.storage.text_file import TextFile, parse_ahead
from pasa_core.files.summary_rows.by_label import LABEL_COLUMNS, find_summary_row, has_summary_label
from pasa_core.files.summary_rows.evidence import TOTAL_AT_LINE_START

_END_BYTES = 1 << 13  # enough for the summary rows under a table


class CsvReader(TableReader):
    """Reads delimited text.

    `known_marks` has the decimal mark of each column, if the text need not show them.
    """

    is_untyped = True
    _is_hand_made = False  # whether summary rows are likely anywhere, however long the table is

    def __init__(
        self,
        text: TextFile,
        size: int,
        options: ReadOptions,
        notes: list[str],
        known_marks: Sequence[str] = (),
    ) -> None:
        self._text = text
        self._dialect = detect(text, options, notes)
        names = [name or f"column_{i}" for i, name in enumerate(self._dialect.header, 1)]
        super().__init__(text.label, names, size, Markers(options), notes)
        self._places = {name: index for index, name in enumerate(names)}
        # pandas' index and R's row names come first.
        self.row_labels = {names[0]} if self._dialect.header[0] in ("", "Unnamed: 0") else set()
        self._marks = DecimalMarks(self.raw_batches, self._dialect.delimiter, options)
        self._has_summary_label = False
        self._has_looked_for_labels = False
        self._searched_for_summaries: set[str] = set()
        if known_marks:
            marks = self._marks.settle(dict(zip(names, known_marks, strict=False)))
        else:
            marks = self._marks.survey(list(self._places))
        if "," in marks:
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

    def raw_batches(
        self, columns: Sequence[str], numeric: Collection[str] = ()
    ) -> Iterator[RawBatch]:
        rows = self._without_total(iter(Splitter(self._text, self._dialect, self.keeps_empty_rows)))
        return parse_ahead(partial(self._parse_rows, columns, numeric), rows)

    def complete_names(self) -> list[str]:
        header = self._dialect.header
        unnamed = [column for column, name in zip(self.names, header, strict=True) if not name]
        empty = {
            column for column, evidence in self.kind_evidence(unnamed).items() if not evidence.kind
        }
        return [column for column in self.names if column not in empty]

    def batches(self, wanted: Mapping[str, Kind]) -> Iterator[tuple[pl.DataFrame, float]]:
        yield from super().batches(wanted)
        kinds = {self.resolve(name): kind for name, kind in wanted.items()}
        self._check_summary_rows([name for name in kinds if kinds[name] == "number"])

    def records(self, codes: CodesAmong) -> Iterator[tuple[pl.DataFrame, float]]:
        columns = [self.resolve(name) for name in self.complete_names()]
        yield from natural_records(self, columns, codes)
        tallies = self.tallies(columns)
        numeric = [name for name in columns if tallies[name].numbers and not tallies[name].words]
        self._check_summary_rows(numeric)

    def as_text(self, values: pl.Series, raw: RawBatch) -> pl.Series:
        text = super().as_text(values, raw)
        kind = self.kind_evidence([text.name])[text.name].kind
        if kind == "boolean":
            lower = text.str.to_lowercase()
            return lower.zip_with(lower.is_in(["true", "false"]), text)
        if kind != "number":
            return text
        plain, parsed = self.plain_numbers(text, raw)
        return self.missing.from_numbers(plain, like=parsed)

    def plain_numbers(self, text: pl.Series, raw: RawBatch) -> tuple[pl.Series, pl.Series]:
        return self._marks.plain_numbers(text, raw)

    def _parse_rows(
        self, columns: Sequence[str], numeric: Collection[str], rows: CheckedText
    ) -> RawBatch:
        """Parse one chunk. If a `numeric` column will not parse, all are left as text."""
        as_text: dict[str, pl.DataType] = dict.fromkeys(columns, pl.String())
        mark = self._marks.mark_to_parse(rows.data)
        parsed = {column: self._marks.safe_dtype(column, mark) for column in numeric}
        try:
            frame = self._read(rows, as_text | parsed, mark)
        except pl.exceptions.ComputeError:
            frame = self._read(rows, as_text, ".")
        cells = partial(cells_from_end, rows.data, self._dialect.delimiter)
        return RawBatch(
            frame, lambda row: f"{self.label}, line {rows.lines[row]}", rows.done, cells
        )

    def _read(self, rows: CheckedText, dtypes: dict[str, pl.DataType], mark: str) -> pl.DataFrame:
        """Read the columns as these types, with the compiled reader if it can and else polars."""
        wanted = {self._places[name]: name for name in dtypes}
        if mark == "." and all(dtype == pl.Float64 for dtype in dtypes.values()):
            shape = len(rows.lines), self._dialect.width
            numbers = read_numbers(rows.data, self._dialect.delimiter, shape, wanted)
            if numbers is not None:
                return numbers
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
            quote_char=None if self._dialect.quotes == "none" else '"',
            schema=schema,
            columns=sorted(wanted),
            decimal_comma=mark == ",",
            null_values=markers or None,
            empty_string_is_null="" not in self.missing.kept,
        )
        return frame.rename({str(index): name for index, name in wanted.items()})

    def _without_total(self, chunks: Iterator[CheckedText]) -> Iterator[CheckedText]:
        """Pass the chunks on, but refuse a last row that is labelled as totals.

        On the way, note whether any label calls for `_check_summary_rows`.
        """
        last: CheckedText | None = None
        earlier = b""
        for rows in chunks:
            earlier = last.data if last else b""
            last = rows
            if rows.done == 1:  # known to be the end, so the row is refused before anyone uses it
                self._check_last_row(rows, earlier)
            if not self._has_looked_for_labels and (self._is_hand_made or not earlier):
                self._has_summary_label |= has_summary_label(rows.data)
            yield rows
        if last:
            self._check_last_row(last, earlier)
        if last and not self._has_looked_for_labels:
            self._has_summary_label |= has_summary_label(
                earlier[-_END_BYTES:] + last.data[-_END_BYTES:]
            )
            self._has_looked_for_labels = True

    def _check_summary_rows(self, numeric: Sequence[str]) -> None:
        """After a whole reading, look for rows such as Mean, if any label suggests one."""
        if self.allows_totals or not self._has_summary_label:
            return
        if self._searched_for_summaries.issuperset(numeric):
            return
        labels = self.names[:LABEL_COLUMNS]

        def parts() -> Iterator[tuple[RawBatch, pl.DataFrame]]:
            for raw in self.raw_batches(list(dict.fromkeys([*labels, *numeric]))):
                frame = raw.frame
                numbers = [self._lenient_numbers(frame[name], raw) for name in numeric]
                texts = [frame[name] for name in dict.fromkeys(labels)]
                yield replace(raw, frame=pl.DataFrame(texts)), pl.DataFrame(numbers)

        summary = find_summary_row(parts(), self.missing.kept)
        if summary and summary.is_certain:
            raise DataError(f"{summary} {KEEP_TOTALS}")
        if summary:
            self.notes.append(
                ReadingWarning(f"{summary} It was read like any other. {KEEP_TOTALS}")
            )
        self._searched_for_summaries.update(numeric)

    def _lenient_numbers(self, text: pl.Series, raw: RawBatch) -> pl.Series:
        """A column as numbers, with nulls where it has other text."""
        _, numbers = self.plain_numbers(self.missing.from_spelled(text), raw)
        return self.missing.from_numbers(numbers)

    def _check_last_row(self, rows: CheckedText, earlier: bytes) -> None:
        """Refuse a last row that starts with a word such as Total, unless others have it too."""
        start = rows.data.rfind(b"\n", 0, -1) + 1
        match = TOTAL_AT_LINE_START.match(rows.data, start)
        if not match or match[1] in earlier or match[1] in rows.data[:start]:
            return
        if (word := match[1].decode()) not in self.missing.kept and not self.allows_totals:
            raise DataError(
                f"{self.label}, line {rows.lines[-1]}: the last row starts with {word!r} and seems "
                f"to sum up the others. {KEEP_TOTALS}"
            )
