"""Giving columns of text the JSON types that they would have had as records."""

import shlex
from collections.abc import Iterator, Sequence

import polars as pl

from pasa_core.files.fields.kinds import FEW_WORDS, Tally
from pasa_core.files.fields.spelling import as_number_levels
from pasa_core.files.raw_batch import RawBatch
from pasa_core.files.reader import CodesAmong, TableReader

# A leading zero, or more digits than a double holds, marks an identifier.
_IDENTIFIER = r"^[-+]?(?:0[0-9]+|[0-9]{16,}(?:\.0)?)$"


def natural_records(
    reader: TableReader, columns: Sequence[str], codes_among: CodesAmong
) -> Iterator[tuple[pl.DataFrame, float]]:
    """The columns as numbers, true and false, or text, with the share of the rows read."""
    tallies = reader.tallies(columns)

    def convert(raw: RawBatch) -> pl.DataFrame:
        texts = [reader.as_text(raw.frame[name], raw) for name in columns]
        codes = codes_among([text for text in texts if tallies[text.name].kind == "number"])
        return pl.DataFrame(
            [_natural(reader, raw, text, tallies[text.name], text.name in codes) for text in texts]
        )

    return reader.converted(reader.raw_batches(columns), convert, columns)


def _natural(
    reader: TableReader, raw: RawBatch, text: pl.Series, tally: Tally, is_codes: bool
) -> pl.Series:
    """One column in its JSON type, given what the whole column has shown."""
    if tally.kind == "number" and len(tally.words) <= FEW_WORDS:
        numbers = _numbers(reader, raw, text)
        return text if is_codes else numbers
    if tally.kind == "boolean":
        lower = reader.missing.from_spelled(text).str.to_lowercase()
        return lower == "true" if lower.is_in(["true", "false"]).all() else text
    return text


def _numbers(reader: TableReader, raw: RawBatch, text: pl.Series) -> pl.Series:
    """A numeric column as integers or floats. It stays text if JSON's numbers would alter it."""
    spelled = reader.missing.from_spelled(text)
    numbers = spelled.cast(pl.Float64, strict=False)
    words = numbers.is_null() & spelled.is_not_null()
    if words.any():
        distinct = set(spelled.filter(words)) - reader.missing.kept
        if len(distinct) <= FEW_WORDS:
            raw.refuse(spelled, words & spelled.is_in(list(distinct)), _why_unreadable)
        return text
    # JSON has no infinity, and polars would write it as null.
    if spelled.str.contains(_IDENTIFIER).any() or numbers.is_infinite().any():
        return as_number_levels(spelled)
    integers = spelled.cast(pl.Int64, strict=False)
    return integers if integers.null_count() == spelled.null_count() else numbers


def _why_unreadable(value: str) -> str:
    word = shlex.quote(value)
    return (
        f"which is not a number. If it means missing, pass --na {word}. "
        f"If it is a real value, pass --keep-na {word}."
    )
