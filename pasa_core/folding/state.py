"""The state of one partition: a pure function of its records."""

import copy
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasa_core import framing
from pasa_core.data.layout import Layout
from pasa_core.data.levels import Levels
from pasa_core.data.prepare import Prepared
from pasa_core.data.recode import recode
from pasa_core.data.rows import Rows, concatenate
from pasa_core.errors import StateError, TooManyColumnsError
from pasa_core.folding import codec
from pasa_core.folding.sample import Sample
from pasa_core.folding.summary import Summary, null_formula
from pasa_core.formula import Formula
from pasa_core.model import Model, check_count


class Growth(NamedTuple):
    """Batches are `factor` times as long once `after` of them are folded. It is never stored."""

    after: int
    factor: int

    def length(self, model: Model, rows_folded: int) -> int:
        size = model.rows_per_batch
        return size * (self.factor if rows_folded >= self.after * size else 1)


NO_GROWTH = Growth(0, 1)


class BlockState:
    """The workings of a block, shared by the file and stream paths.

    `summaries` is empty until a batch is folded. It then holds the model's summary and, if the
    model has an offset, the null model's. `tail` holds the rows of the unfinished batch.
    """

    def __init__(self, model: Model, partition: int = 0, growth: Growth = NO_GROWTH) -> None:
        check_count("partition", partition, 0, 2**31 - 1)
        self.model, self.partition, self._growth = model, partition, growth
        self.levels: list[list[str]] = [[] for _ in model.parsed.categorical]
        self.skipped: Counter[str] = Counter()
        self.summaries: list[Summary] = []
        self._tail: list[Rows] = []
        self._tail_count = 0
        self._body: bytes | None = None

    @property
    def n(self) -> int:
        return self._tail_count + (self.summaries[0].outcomes.n if self.summaries else 0)

    @property
    def room(self) -> int:
        """The rows that the unfinished batch lacks."""
        return self._growth.length(self.model, self.n - self._tail_count) - self._tail_count

    @property
    def formulas(self) -> list[Formula]:
        formula = self.model.parsed
        return [formula, null_formula(formula)] if formula.offsets else [formula]

    @property
    def tail(self) -> Rows | None:
        if len(self._tail) > 1:
            self._tail = [concatenate(self._tail)]
        return self._tail[0] if self._tail else None

    def take(self, prepared: Prepared) -> None:
        self.add(prepared.rows, prepared.levels)
        self.skipped.update(prepared.skipped)

    def add(self, rows: Rows, levels: Levels) -> None:
        """Append checked rows whose codes refer to `levels`, folding each batch they complete."""
        if not len(rows):
            return
        rows, self.levels = recode(self.model.parsed, rows, levels, self.levels)
        while len(rows) >= (room := self.room):
            self._fold(concatenate([*self._tail, rows[:room]]))
            rows = rows[room:]
        if len(rows):
            self._tail.append(rows)
            self._tail_count += len(rows)
            if len(self._tail) > 64:
                self._tail = [concatenate(self._tail)]

    def _fold(self, rows: Rows) -> None:
        model = self.model
        self.summaries = self.summaries or [Summary.empty(model, f, rows) for f in self.formulas]
        with np.errstate(all="ignore"):
            self.summaries[0].fold(model, rows, self.levels, self.partition)
            for null in self.summaries[1:]:
                null.fold(model, rows.only([], []), [], self.partition)
        self._tail, self._tail_count, self._body = [], 0, None

    def without_tail(self) -> "BlockState":
        """A copy that has folded its tail, for the estimators that keep no rows."""
        if (tail := self.tail) is None:
            return self
        other = copy.copy(self)
        other.summaries = [replace(summary, sample=Sample(0)) for summary in self.summaries]
        other._fold(tail)
        return other

    def to_parts(self) -> tuple[bytes, bytes]:
        """The head and the body. With `sample_size = 0`, neither holds a row."""
        state = self if self.model.sample_size else self.without_tail()
        if state._body is None:
            state._body = framing.seal(b"body", [codec.store_summary(s) for s in state.summaries])
        tail = state.tail
        head = codec.Head(
            self.model.fingerprint,
            self.partition,
            self.levels,
            dict(sorted(self.skipped.items())),
            None if tail is None else codec.store_rows(tail),
            framing.checksum_of(state._body),
        )
        return framing.seal(b"head", head), state._body

    @staticmethod
    def from_parts(model: Model, sealed_head: bytes, body: bytes) -> "BlockState":
        head = framing.unseal(b"head", sealed_head, codec.Head)
        if head.fingerprint != model.fingerprint:
            raise StateError(
                f"The stored state belongs to the model with fingerprint {head.fingerprint!r}, "
                f"not {model.fingerprint!r}. Open it with the settings that wrote it."
            )
        stored = framing.unseal(b"body", body, list[codec.StoredSummary])
        state = BlockState(model, head.partition)
        if head.body_checksum != framing.checksum_of(body):
            raise framing.damaged("its two parts were not written together")
        if len(head.levels) != len(state.levels) or len(stored) not in (0, len(state.formulas)):
            raise framing.damaged("it does not match the formula")
        counts = [len(names) for names in head.levels]
        try:
            Layout(model.parsed, counts).check_width()
        except TooManyColumnsError as error:
            raise framing.damaged("it has too many levels") from error
        state.levels, state.skipped = head.levels, Counter(head.skipped)
        state.summaries = [
            codec.load_summary(summary, model, formula, head.levels)
            for summary, formula in zip(stored, state.formulas, strict=False)
        ]
        if head.tail is not None:
            if not 0 < head.tail.count < model.rows_per_batch:
                raise framing.damaged("its tail has the wrong length")
            state._tail = [codec.load_rows(head.tail, model, model.parsed, counts)]
            state._tail_count = head.tail.count
        return state

    def restricted(self, model: Model) -> "BlockState":
        """The state of a model with only some of this one's terms."""
        numeric, categorical = self.model.parsed.places_of(model.parsed)
        other = BlockState(model, self.partition)
        other.levels = [self.levels[i] for i in categorical]
        if self.summaries:
            first = self.summaries[0].restricted(model, numeric, categorical)
            other.summaries = [first, *self.summaries[1:]]
        if (tail := self.tail) is not None:
            other._tail, other._tail_count = [tail.only(numeric, categorical)], len(tail)
        return other
