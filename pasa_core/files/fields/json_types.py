"""Giving columns of text the JSON types that they would have had as records."""

import shlex
from collections.abc import Iterator, Sequence

import polars as pl

from pasa_core.files.excerpt import Excerpt
from pasa_core.files.fields.kinds import Tally
from pasa_core.files.reader import Reader

# A leading zero, or more digits than a double holds, marks an identifier.
_IDENTIFIER = r"^[-+]?(?:0[0-9]+|[0-9]{16,})$"
_FEW_WORDS = 3  # with more, the column is a mix of codes and not numbers with a stray word


def natural_records(reader: Reader, columns: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
    """The columns as numbers, true and false, or text, with the share of the reader read."""
    tallies = reader.tallies(columns)
    for excerpt in reader.excerpts(columns):
        typed = [_natural(reader, excerpt, name, tallies[name]) for name in columns]
        yield pl.DataFrame(typed), excerpt.done


def _natural(reader: Reader, excerpt: Excerpt, column: str, tally: Tally) -> pl.Series:
    text = reader.as_text(excerpt.frame[column], excerpt)
    if tally.kind == "number" and len(tally.words) <= _FEW_WORDS:
        return _numbers(reader, excerpt, text)
    if tally.kind == "boolean":
        lower = reader.missing.from_spelled(text).str.to_lowercase()
        return lower == "true" if lower.is_in(["true", "false"]).all() else text
    return text


def _numbers(reader: Reader, excerpt: Excerpt, text: pl.Series) -> pl.Series:
    spelled = reader.missing.from_spelled(text)
    numbers = spelled.cast(pl.Float64, strict=False)
    words = numbers.is_null() & spelled.is_not_null()
    if words.any():
        distinct = set(spelled.filter(words)) - reader.missing.kept
        if len(distinct) <= _FEW_WORDS:
            excerpt.refuse(spelled, words & spelled.is_in(list(distinct)), _stray)
        return text
    # JSON has no infinity, and polars would write it as null.
    if spelled.str.contains(_IDENTIFIER).any() or numbers.is_infinite().any():
        return spelled
    integers = spelled.cast(pl.Int64, strict=False)
    return integers if integers.null_count() == spelled.null_count() else numbers


def _stray(value: str) -> str:
    word = shlex.quote(value)
    return (
        f"which is not a number. If it means missing, pass --na {word}. "
        f"If it is a real value, pass --keep-na {word}."
    )
