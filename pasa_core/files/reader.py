"""What every reader shares: finding columns, judging their kinds and converting their values."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.excerpt import Excerpt
from pasa_core.files.fields.kinds import Tally
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.names import resolve
from pasa_core.files.options import Kind

_TRUTH = {"true": 1.0, "false": 0.0}


class Reader(ABC):
    """One file or in-memory table."""

    def __init__(self, label: str, names: list[str], size: int, missing: Markers) -> None:
        self.label = label
        self.names = names
        self.size = size  # its weight in the progress over several files
        self.missing = missing
        self.first_ignored: str | None = None
        self._tallies: dict[str, Tally] = {}

    @abstractmethod
    def excerpts(self, columns: Sequence[str], numeric: Collection[str] = ()) -> Iterator[Excerpt]:
        """The columns as stored. Text in the `numeric` ones may come already parsed."""

    @abstractmethod
    def records(self) -> Iterator[tuple[pl.DataFrame, float]]:
        """Every column in its natural JSON type, with the share read."""

    def resolve(self, name: str) -> str:
        return resolve(name, self.names, self.label)

    def kinds(self, columns: Sequence[str]) -> dict[str, Kind | None]:
        """Each column's kind, or None if it has no value at all."""
        return {column: tally.kind for column, tally in self.tallies(columns).items()}

    def tallies(self, columns: Sequence[str]) -> dict[str, Tally]:
        """What the columns show, each read only as far as it takes to tell its kind."""
        fresh = {name: Tally(self.missing) for name in columns if name not in self._tallies}
        for excerpt in self.excerpts(list(fresh)) if fresh else ():
            for name, tally in fresh.items():
                if not tally.settled:
                    tally.add(excerpt.frame[name].cast(pl.String))
            if all(tally.settled for tally in fresh.values()):
                break
        self._tallies |= fresh
        return {name: self._tallies[name] for name in columns}

    def batches(self, wanted: Mapping[str, Kind]) -> Iterator[tuple[pl.DataFrame, float]]:
        """The wanted columns, converted and named as asked, with the share read."""
        found = {name: self.resolve(name) for name in wanted}
        # With no column wanted, one is read all the same, to count the rows.
        columns = list(dict.fromkeys(found.values())) or self.names[:1]
        spelled = {found[name] for name, kind in wanted.items() if kind != "number"}
        convert = {"number": self.as_number, "boolean": self.as_boolean, "text": self.as_text}
        for excerpt in self.excerpts(columns, set(columns) - spelled):
            values = [
                convert[kind](self._flat(excerpt.frame[found[name]]), excerpt).alias(name)
                for name, kind in wanted.items()
            ]
            frame = pl.DataFrame(values) if values else pl.DataFrame(height=excerpt.frame.height)
            yield frame, excerpt.done

    def plain_numbers(self, text: pl.Series, excerpt: Excerpt) -> tuple[pl.Series, pl.Series]:
        """The text with its numbers in plain form, and their values (null where there is none)."""
        return text, text.cast(pl.Float64, strict=False)

    def as_number(self, values: pl.Series, excerpt: Excerpt) -> pl.Series:
        if values.dtype.is_temporal():
            raise DataError(
                f"{self.label}: column {values.name!r} holds dates or times ({values.dtype}), not "
                f"numbers. Convert it, say to days since a start, or write C({values.name})."
            )
        if values.dtype == pl.Boolean:
            return values
        if values.dtype.is_decimal() or values.dtype == pl.Null:
            values = values.cast(pl.Float64)
        if not values.dtype.is_numeric():
            values = self._parse(self.missing.from_spelled(values), excerpt, "a number")
        return self.missing.from_numbers(values)

    def as_boolean(self, values: pl.Series, excerpt: Excerpt) -> pl.Series:
        if values.dtype == pl.Boolean:
            return values
        text = self.missing.from_spelled(values)
        numbers = self.missing.from_numbers(self._parse(text, excerpt, "true or false"))
        excerpt.refuse(text, ~numbers.is_in([0.0, 1.0]), lambda v: _stray(v, text, "true or false"))
        return numbers == 1

    def as_text(self, values: pl.Series, excerpt: Excerpt) -> pl.Series:
        if values.dtype == pl.Boolean:
            return values
        if values.dtype.is_numeric():
            numbers = self.missing.from_numbers(values)
            return numbers.fill_nan(None) if numbers.dtype.is_float() else numbers
        if values.dtype.is_temporal():
            return values.dt.to_string("iso").str.replace(" ", "T", literal=True)
        text = self.missing.from_text(values.cast(pl.String) if values.dtype == pl.Null else values)
        if not self.missing.numbers:
            return text
        return self.missing.from_numbers(text, like=text.cast(pl.Float64, strict=False))

    def _parse(self, text: pl.Series, excerpt: Excerpt, expected: str) -> pl.Series:
        _, numbers = self.plain_numbers(text, excerpt)
        if numbers.null_count() > text.null_count():
            truth = text.str.to_lowercase().replace_strict(_TRUTH, default=None)
            numbers = numbers.fill_null(truth)
            faulty = numbers.is_null() & text.is_not_null()
            excerpt.refuse(text, faulty, lambda value: _stray(value, text, expected))
        return numbers.fill_nan(None)

    def _flat(self, values: pl.Series) -> pl.Series:
        if values.dtype.is_nested() or values.dtype in (pl.Binary, pl.Object):
            raise DataError(
                f"{self.label}: column {values.name!r} holds {values.dtype}, "
                "and a model needs one number or level per row."
            )
        return values


def _stray(value: str, column: pl.Series, expected: str) -> str:
    has_marks = any(map(str.isdigit, value)) and any(mark in value for mark in ".,")
    return (
        f"which is not {expected}. If it means missing, pass --na {shlex.quote(value)}. "
        f"If the column holds categories, write C({column.name})."
        + (" For the numbers of a CSV file, see --decimal and --thousands." * has_marks)
    )
