"""The state of one partition: a block for each pane. A model without a window has one pane."""

from collections import Counter
from collections.abc import Mapping

import msgspec
import numpy as np

from pasa_core import framing
from pasa_core.arrays import Ints
from pasa_core.data.levels import Levels
from pasa_core.data.prepare import Prepared
from pasa_core.data.rows import Rows
from pasa_core.errors import StateError
from pasa_core.folding.block import NO_GROWTH, BlockState, Growth
from pasa_core.folding.clock import VOTERS, Clock
from pasa_core.folding.plan import Plan
from pasa_core.folding.recent_ids import RecentIds
from pasa_core.folding.stored import format1, format2
from pasa_core.model import Model
from pasa_core.model_checks import check_count

# With one record a pane, half the voters wait before the time follows them. None may be lost.
_MOST_WAITING = VOTERS // 2 + 8
# A finished pane's tail of up to this many rows costs too little to be worth a batch of its own.
_SHORT_TAIL = 1024


class PartitionState:
    """A file knows its window in advance, and gives the panes to keep as `span`."""

    def __init__(
        self,
        model: Model,
        partition: int = 0,
        *,
        growth: Growth = NO_GROWTH,
        span: range | None = None,
    ) -> None:
        check_count("partition", partition, 0, 2**31 - 1)
        self.model, self.partition, self.span = model, partition, span
        self._plan, self._growth = Plan.of(model), growth
        self.blocks: dict[int, BlockState] = {}
        self.skipped: Counter[str] = Counter()
        self.clock = Clock()
        self._ids = RecentIds(model.unique_within)
        self.expired = 0  # records whose pane has been dropped
        self.late = 0  # those of them that came after that

    @property
    def n(self) -> int:
        return sum(block.n for block in self.blocks.values())

    def take(self, prepared: Prepared) -> Prepared:
        """Gives the batch back with its duplicates marked."""
        prepared = self._ids.screen(prepared)
        self.add(prepared.rows, prepared.levels)
        self.skipped.update(prepared.skipped)
        return prepared

    def add(self, rows: Rows, levels: Levels) -> None:
        """Append checked rows, whose codes refer to `levels`."""
        if not len(rows):
            return
        if (panes := rows.panes) is None:
            self._to_pane(0, rows, levels)
        elif self.span is not None:
            self._to_panes(rows, panes, levels)
        else:
            self._by_the_clock(rows, panes, levels)

    def _by_the_clock(self, rows: Rows, panes: Ints, levels: Levels) -> None:
        done = 0
        while done < len(rows):
            run = slice(done, done + self.clock.run(panes[done:]))
            before, done = (self.clock.now, self.clock.settled), run.stop
            self._to_panes(rows[run], panes[run], levels)
            self._limit_waiting()
            self.clock.note(panes[run])
            if self.clock.settled and (self.clock.now, True) != before:
                self._move_on()

    @property
    def _oldest(self) -> float:
        """The first pane that is kept."""
        if self.span is not None:
            return self.span.start
        if not (self.clock.settled and self.model.panes):
            return -np.inf
        return int(self.clock.now - self.model.panes.count + 1)

    def _to_panes(self, rows: Rows, panes: Ints, levels: Levels) -> None:
        if panes.min() == panes.max():
            groups = [(int(panes[0]), rows)]
        else:
            order = np.argsort(panes, kind="stable")
            pieces = np.split(order, np.flatnonzero(np.diff(panes[order])) + 1)
            groups = [(int(panes[index[0]]), rows[index]) for index in pieces]
        for pane, own in groups:
            if pane >= self._oldest:
                self._to_pane(pane, own.without_panes(), levels)
            else:
                self.expired += len(own)
                self.late += len(own) if self.span is None else 0

    def _to_pane(self, pane: int, rows: Rows, levels: Levels) -> None:
        block = self.blocks.get(pane) or self._new_block(pane)
        block.take(rows, levels)
        self.blocks[pane] = block

    def _new_block(self, pane: int) -> BlockState:
        # Each partition and pane has draws of its own.
        return BlockState(self._plan, self.partition + (pane % 2**30 << 33), self._growth)

    def _move_on(self) -> None:
        for pane, block in list(self.blocks.items()):
            if pane < self._oldest:
                self.expired += self.blocks.pop(pane).n
            elif pane < self.clock.now - 1 and len(block.tail or ()) > _SHORT_TAIL:
                block.finish_batch()

    def _limit_waiting(self) -> None:
        if self.clock.settled and len(self.blocks) > _MOST_WAITING:
            waiting = sorted(pane for pane in self.blocks if pane > self.clock.now)
            for pane in waiting[_MOST_WAITING:]:
                self.skipped["from_the_future"] += self.blocks.pop(pane).n

    def merge(self, other: "PartitionState") -> None:
        """Add another's records, of the same model and span. The other is spent."""
        for pane, block in other.blocks.items():
            if self.blocks.setdefault(pane, block) is not block:
                self.blocks[pane].merge(block)
        self.skipped.update(other.skipped)
        self.expired += other.expired

    def restricted(self, model: Model) -> "PartitionState":
        """The state of a model with only some of this one's terms."""
        other = PartitionState(model, self.partition, span=self.span)
        other.blocks = {pane: block.restricted(other._plan) for pane, block in self.blocks.items()}
        return other

    def stored_parts(self) -> dict[str, bytes]:
        """Named parts. One that has not changed, or has only grown at its end, stays so here."""
        about = format2.About(
            fingerprint=self.model.fingerprint,
            partition=self.partition,
            skipped=dict(sorted(self.skipped.items())),
            panes=sorted(self.blocks),
            now=self.clock.now,
            recent=self.clock.recent.tolist(),
            expired=self.expired,
            late=self.late,
            ids=self._ids.count,
        )
        parts = {"about": msgspec.msgpack.encode(about), **self._ids.stored_parts()}
        for pane in about.panes:
            block = self.blocks[pane]
            # With `sample_size = 0` no row may be stored.
            block = block if self.model.sample_size else block.without_tail()
            parts |= format2.store_block(block, f"{pane}.")
        return parts

    @staticmethod
    def from_stored_parts(
        model: Model, parts: Mapping[str, bytes], earlier: "PartitionState | None" = None
    ) -> "PartitionState":
        """Opens format 1's parts too. What an `earlier` state has already decoded is shared with
        it, so neither may then take rows."""
        about = _about(parts)
        if about.fingerprint != model.fingerprint:
            raise StateError(
                f"The stored state belongs to the model with fingerprint {about.fingerprint!r}, "
                f"not {model.fingerprint!r}. Open it with the settings that wrote it."
            )
        if not model.panes and (about.recent or about.panes not in ([], [0])):
            raise framing.damaged("it has panes, and the model has no window")
        state = PartitionState(model, about.partition)
        state.skipped, state.expired, state.late = Counter(about.skipped), about.expired, about.late
        state.clock = Clock(about.now, np.array(about.recent[-VOTERS:], np.int64))
        state._ids.load(parts, about.ids)
        for pane in about.panes:
            block = state._new_block(pane)
            if "about" in parts:
                before = earlier.blocks.get(pane) if earlier else None
                format2.load_block(block, parts, f"{pane}.", before)
            else:
                format1.load_block(block, parts)
            state.blocks |= {pane: block} if block.n else {}
        return state


def _about(parts: Mapping[str, bytes]) -> format2.About:
    if "about" in parts:
        return framing.unpack(parts["about"], format2.About)
    head = format1.head_of(parts)
    return format2.About(head.fingerprint, head.partition, head.skipped, panes=[0])


def owner_of(parts: Mapping[str, bytes]) -> tuple[str, int]:
    """The fingerprint and the partition that stored parts belong to."""
    about = _about(parts)
    return about.fingerprint, about.partition
