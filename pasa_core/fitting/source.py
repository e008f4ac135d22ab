"""The passes that a fit can ask for, and how rows on this machine give them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

from pasa_core.combining.clustered import Meat
from pasa_core.data.prepare import Prepared
from pasa_core.effects.averages import Averages
from pasa_core.effects.population import Fit
from pasa_core.families import Family
from pasa_core.fitting.cluster_pass import exact_meat
from pasa_core.fitting.dealer import Chunk, Dealer
from pasa_core.fitting.effects_pass import exact_averages
from pasa_core.fitting.scratch import Scratch
from pasa_core.fitting.span import count_panes
from pasa_core.fitting.theta_profile import HeldProfile, Profile
from pasa_core.fitting.workers import Workers
from pasa_core.folding.partition import PartitionState
from pasa_core.model import Model
from pasa_core.results.prediction import Fitted
from pasa_core.results.result import Result


class Pass(NamedTuple):
    """A pass's number, which is only shown, and the panes of the window, if there is one."""

    number: int
    span: range | None = None

    def within(self, chunk: Chunk) -> Prepared:
        prepared = chunk()
        if self.span is None or prepared.rows.panes is None:
            return prepared
        return replace(prepared, rows=prepared.rows[prepared.rows.panes >= self.span.start])


class Source(Protocol):
    """Each method reads all the data afresh."""

    def count_panes(self) -> Counter[int]: ...

    def fold(self, model: Model, this: Pass) -> list[PartitionState]: ...

    def meat(self, family: Family, fitted: Fitted, this: Pass) -> Meat: ...

    def averages(self, fit: Fit, this: Pass) -> list[Averages]: ...

    def profile(self, result: Result, cleanup: ExitStack) -> Profile: ...


@dataclass(frozen=True)
class LocalSource:
    """`read` gives the data afresh, and is told the number of the pass."""

    read: Callable[[int], Iterable[Chunk]]
    workers: Workers
    blocks: int

    def count_panes(self) -> Counter[int]:
        return count_panes(self.read(0), self.workers)

    def fold(self, model: Model, this: Pass) -> list[PartitionState]:
        dealer = Dealer(model, self.blocks, self.workers, this.span)
        for chunk in self.read(this.number):
            dealer.deal(chunk)
        return dealer.finish()

    def meat(self, family: Family, fitted: Fitted, this: Pass) -> Meat:
        return exact_meat(family, fitted, self._chunks(this), self.workers)

    def averages(self, fit: Fit, this: Pass) -> list[Averages]:
        return exact_averages(fit, self._chunks(this), self.workers)

    def profile(self, result: Result, cleanup: ExitStack) -> Profile:
        return HeldProfile(result, self.read(1), Scratch(cleanup))

    def _chunks(self, this: Pass) -> Iterator[Chunk]:
        return (partial(this.within, chunk) for chunk in self.read(this.number))
