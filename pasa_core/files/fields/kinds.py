"""Telling numbers, true and false, and levels apart in a column of text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.numerals import NUMBER_LIKE
from pasa_core.files.options import Kind

# These three are judgements. A batch's kind is told from at most so many evenly spaced values.
_SAMPLE = 20_000
# With more distinct words, a column is a mix of codes, and not numbers with a stray word.
FEW_WORDS = 3
# With more distinct numerals, text is more likely a measurement than a factor.
_FEW_CODES = 20


@dataclass(frozen=True)
class KindEvidence:
    """What one part of a table shows of a column."""

    kind: Kind | None  # None if it has no value at all
    has_fractions: bool = False
    is_firm: bool = True  # False if it rests on one word or none, so other parts may overrule it


def common_kind(kind_evidence: Sequence[KindEvidence]) -> Kind:
    """The kind of a column over all parts, in any order. With no value at all it is a number."""
    kinds = {evidence.kind for evidence in kind_evidence if evidence.is_firm and evidence.kind}
    kinds = kinds or {evidence.kind for evidence in kind_evidence if evidence.kind}
    if len(kinds) == 1:
        return kinds.pop()
    # Integers beside text are codes. Measurements stay numbers, and a word among them is refused.
    is_measured = any(
        evidence.kind == "number" and evidence.has_fractions for evidence in kind_evidence
    )
    return "text" if "text" in kinds and not is_measured else "number"


@dataclass
class Tally:
    """The numerals and the words that a column of text has shown so far."""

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
        """Whether enough has been seen. One word may be a marker at the top of some numbers."""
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

    @property
    def evidence(self) -> KindEvidence:
        has_fractions = any(re.search(r"[.,][0-9]*[1-9]", numeral) for numeral in self.numbers)
        return KindEvidence(self.kind, has_fractions, self.settled)

    @property
    def typed_evidence(self) -> KindEvidence:
        """For a column typed as text, which is numbers only with many numerals and a stray word."""
        if self.kind != "number":
            return KindEvidence(self.kind, is_firm=self.settled)
        has_codes = any(map(str.isdigit, "".join(self.words))) or len(self.words) > FEW_WORDS
        failed = self.words and not has_codes and len(self.numbers) > _FEW_CODES
        return self.evidence if failed else KindEvidence("text")
