"""Deciding whether a point or a comma is the decimal mark, column by column."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import polars as pl

from pasa_core.files.fields import numerals
from pasa_core.files.fields.markers import Markers
from pasa_core.files.options import ReadOptions
from pasa_core.files.raw_batch import RawBatch

# The first rows are searched for marks when a file is opened. How many is a judgement.
_HEAD_ROWS = 2000
_HEAD_CELLS = 200_000  # A wide file shows as much in fewer rows.
_MIXED_MARKS = "but its decimal mark is taken to be a comma. Correct the value, or set --decimal."


def given_mark(options: ReadOptions) -> str | None:
    """The decimal mark that the flags name or imply."""
    return options.decimal or {",": ".", ".": ","}.get(options.thousands or "")


class DecimalMarks:
    """Finds each column's decimal mark, and rewrites its numbers in plain form.

    The evidence is taken in this order: the flags, the column's own values, the other columns, and
    the column's later rows.
    """

    def __init__(
        self,
        read: Callable[[Sequence[str]], Iterator[RawBatch]],
        delimiter: str,
        options: ReadOptions,
    ) -> None:
        self._read = read
        self._options = options
        self._given = given_mark(options)
        self._implied = {"."} if delimiter == "," else set()
        self._semicolons = delimiter == ";"
        self._in_head: set[str] = set()
        self._marks: dict[str, str] = {}

    def survey(self, columns: Sequence[str]) -> set[str]:
        """Learn the marks that the numeric columns show in the first rows."""
        first = None if self._given else next(self._read(columns), None)
        if first:
            rows = max(min(_HEAD_ROWS, _HEAD_CELLS // len(columns)), 2)
            self._marks = _evident_marks(first.frame.head(rows), Markers(self._options))
        self._in_head = set(self._marks.values())
        return self._in_head

    def settle(self, marks: Mapping[str, str]) -> set[str]:
        """In place of a survey, take the marks that are known for every column."""
        self._marks = dict(marks)
        return set() if self._given else set(marks.values())

    def safe_dtype(self, column: str, parsed_mark: str) -> pl.DataType:
        """The type that a parser expecting `parsed_mark` can read without misreading a mark."""
        mark = self._given or self._marks.get(column)
        if mark is None:
            return pl.Float64() if self._shared() == parsed_mark else pl.Int64()
        return pl.Float64() if mark == parsed_mark else pl.String()

    def mark_to_parse(self, data: bytes) -> str:
        """The decimal mark to tell polars of for this chunk.

        polars takes a point as decimal even when told of commas, so none may be present then.
        """
        commas = (self._given or self._shared()) == "," and not self._implied
        return "," if commas and b"." not in data else "."

    def plain_numbers(self, text: pl.Series, raw: RawBatch) -> tuple[pl.Series, pl.Series]:
        """The text with its numbers in plain form, and their values (null where there is none)."""
        parsed = text.cast(pl.Float64, strict=False)
        all_parsed = parsed.null_count() == text.null_count()
        has_point = text.str.contains(".", literal=True)
        if all_parsed and not has_point.any():
            return text, parsed
        mark = self._given or self._marks.get(text.name) or self._decide(text, raw)
        if all_parsed and mark == ".":
            return text, parsed
        if mark == "," and not has_point.any():  # the usual case, which needs no pattern
            plain = text.str.replace(",", ".", literal=True)
            parsed = plain.cast(pl.Float64, strict=False)
            if parsed.null_count() == text.null_count():
                return plain, parsed
        plain = numerals.rewrite(text, mark, self._options.thousands)
        parsed = plain.cast(pl.Float64, strict=False)
        if mark == ",":
            pointed = has_point & (plain == text) & parsed.is_not_null()
            raw.refuse(text, pointed, lambda _: _MIXED_MARKS)
        return plain, parsed

    def _shared(self) -> str | None:
        """The one mark that the delimiter and the first rows of all columns agree on, if any."""
        marks = self._in_head | self._implied
        return marks.pop() if len(marks) == 1 else None

    def _decide(self, text: pl.Series, raw: RawBatch) -> str:
        """Find the mark of a column that has shown none so far, or refuse its ambiguous values."""
        ambiguous = text.str.contains(numerals.AMBIGUOUS)
        mark = numerals.evident_mark(text)
        if mark is None and ambiguous.any():
            mark = self._borrowed(text) or self._later(text.name)
        if mark is None:
            raw.refuse(text, ambiguous, two_readings)
            return "."  # no number here has a mark, so either one serves
        self._marks[text.name] = mark
        return mark

    def _borrowed(self, text: pl.Series) -> str | None:
        """The mark of the other columns, if it can be trusted for this one."""
        # A comma delimiter alone speaks for 1.234, but says nothing of a quoted "1,234".
        if not self._in_head and text.str.contains(",", literal=True).any():
            return None
        # Another column's 1,2 may be a list. Only beside semicolons does it make 1.234 a thousand.
        has_point = text.str.contains(".", literal=True).any()
        if self._shared() == "," and has_point and not self._semicolons:
            return None
        return self._shared()

    def _later(self, column: str) -> str | None:
        """The first mark that the column shows anywhere in the file."""
        values = (raw.frame[column].str.strip_chars() for raw in self._read([column]))
        return next(filter(None, map(numerals.evident_mark, values)), None)


def _evident_marks(head: pl.DataFrame, missing: Markers) -> dict[str, str]:
    """The mark of each column that is mostly numbers and shows one. All are judged at once."""
    text = missing.from_spelled(pl.concat([column.alias("text") for column in head]))
    point, comma = numerals.shown_marks(text)
    cells = pl.DataFrame(
        {
            "column": pl.int_range(len(text), eager=True) // head.height,
            "text": text,
            "is_number": text.str.contains(f"^(?:{numerals.NUMBER_LIKE})$"),
            "point": point,
            "comma": comma,
        }
    )
    is_number, values = pl.col("is_number"), pl.col("text")
    mostly = (is_number.sum() >= (~is_number).sum()) | (
        values.filter(is_number).n_unique() > values.filter(~is_number).n_unique()
    )
    columns = cells.group_by("column").agg(pl.col("point", "comma").sum(), mostly)
    names = head.columns
    return {
        names[column]: "." if points >= commas else ","
        for column, points, commas, is_numeric in columns.iter_rows()
        if is_numeric and (points or commas)
    }


def two_readings(value: str) -> str:
    """The end of the message about a numeral such as 1,234."""
    mark = "." if "." in value else ","
    return (
        f"which could be {value.replace(',', '.')} or {value.replace(mark, '')}. "
        f"Pass --decimal '{mark}' for the first, or --thousands '{mark}' for the second."
    )
