"""Telling numbers, true and false, and levels apart in a column of text."""

from dataclasses import dataclass, field

import polars as pl

from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.numerals import NUMBER_LIKE
from pasa_core.files.options import Kind

_SAMPLE = 20_000


@dataclass
class Tally:
    """What a column has shown so far."""

    missing: Markers
    number_rows: int = 0
    word_rows: int = 0
    has_kept_marker: bool = False
    numbers: set[str] = field(default_factory=set)
    words: set[str] = field(default_factory=set)

    def add(self, text: pl.Series) -> None:
        self.has_kept_marker |= text.is_in(list(self.missing.kept)).any()
        values = self.missing.from_spelled(text).drop_nulls()
        values = values.gather_every(len(values) // _SAMPLE + 1)
        is_number = values.str.contains(f"^(?:{NUMBER_LIKE})$")
        numbers, words = values.filter(is_number), values.filter(~is_number)
        self.number_rows += len(numbers)
        self.word_rows += len(words)
        self.numbers.update(numbers.unique())
        self.words.update(words.unique())

    @property
    def settled(self) -> bool:
        """One word alone settles nothing: it may stand for missing at the top of numbers."""
        return bool(self.numbers) or len(self.words) > 1

    @property
    def kind(self) -> Kind | None:
        """The likeliest kind, or None if the column has shown no value."""
        strays = {word for word in self.words if word.lower() not in ("true", "false")}
        if self.numbers:
            mostly = self.number_rows >= self.word_rows or len(self.numbers) > len(self.words)
            return "number" if mostly or not strays else "text"
        if self.words:
            return "text" if strays else "boolean"
        return "text" if self.has_kept_marker else None
