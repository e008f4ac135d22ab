"""Deal rows to blocks, and fold them on threads."""

import math
import threading
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

from pasa_core.data.levels import Levels
from pasa_core.data.prepare import Prepared
from pasa_core.data.rows import Rows
from pasa_core.fitting.workers import Workers
from pasa_core.folding.block import Growth
from pasa_core.folding.partition import PartitionState
from pasa_core.folding.plan import Plan
from pasa_core.folding.recent_ids import RecentIds
from pasa_core.model import Model

_VALUES_AT_ONCE = 2**20

# Checks and gives the next rows. It is called on a worker's thread.
Chunk = Callable[[], Prepared]


def chunk_rows(model: Model) -> int:
    """Rows handled at once: enough to repay Python's calls, and few enough for the cache."""
    return next((n for n in (65536, 32768) if n * len(model.fields) <= _VALUES_AT_ONCE), 16384)


def growth_of(model: Model, blocks: int, span: range | None) -> Growth:
    usual = model.estimator == "corrected" and model.batch_size == Model.batch_size and not span
    factor = chunk_rows(model) // model.batch_size if usual else 1
    # The short batches fill whole chunks, so that long ones need no joining.
    return Growth(math.ceil(factor / blocks), factor)


def without_copies(model: Model) -> Callable[[Chunk], Chunk]:
    """For one pass's chunks, in order. Under `unique` they are checked here, and not on threads."""
    recent = RecentIds(model.unique_within)

    def screened(chunk: Chunk) -> Chunk:
        if model.unique is None:
            return chunk
        prepared = recent.screen(chunk())
        return lambda: prepared

    return screened


class _Turn(NamedTuple):
    """A place in a queue: wait for `after`, act, and set `done`."""

    after: threading.Event
    done: threading.Event

    def next(self) -> "_Turn":
        return _Turn(self.done, threading.Event())


def _no_wait() -> _Turn:
    turn = _Turn(threading.Event(), threading.Event())
    turn.done.set()
    return turn


class Dealer:
    """Deals whole batches to the blocks in turn, however the rows arrive.

    One thread takes a chunk all the way, while it is in that core's cache. Turns keep the dealing,
    and each block's rows, in order. A stream's batches stay short, since it stores the unfinished
    one. Here they soon grow as long as a chunk, unless a batch size was chosen.
    """

    def __init__(
        self, model: Model, count: int, workers: Workers, span: range | None = None
    ) -> None:
        self._growth = growth_of(model, count, span)
        self._blocks = [
            PartitionState(model, k, growth=self._growth, span=span) for k in range(count)
        ]
        self._size, self._workers = Plan.of(model).batch_size, workers
        self._batches, self._room = 0, self._size
        self._dealing, self._folding = _no_wait(), [_no_wait()] * count
        self._pending: deque[Future[None]] = deque()
        self._skipped = Counter[str]()

    def deal(self, chunk: Chunk) -> None:
        self._dealing = self._dealing.next()
        self._pending.append(self._workers.submit(self._take, chunk, self._dealing))
        if len(self._pending) > 2 * len(self._workers):
            self._pending.popleft().result()

    def finish(self) -> list[PartitionState]:
        while self._pending:
            self._pending.popleft().result()
        self._blocks[0].skipped = self._skipped
        return self._blocks

    def _take(self, chunk: Chunk, turn: _Turn) -> None:
        try:
            prepared = chunk()
            turn.after.wait()
            self._skipped.update(prepared.skipped)
            hands = self._cut(prepared.rows)
            for k in hands:
                self._folding[k] = self._folding[k].next()
            turns = {k: self._folding[k] for k in hands}
        finally:
            turn.after.wait()
            turn.done.set()
        self._fold(hands, turns, prepared.levels)

    def _cut(self, rows: Rows) -> dict[int, list[Rows]]:
        hands: dict[int, list[Rows]] = {}
        while len(rows):
            share, rows = rows[: self._room], rows[self._room :]
            hands.setdefault(self._batches % len(self._blocks), []).append(share)
            self._room -= len(share)
            if not self._room:
                self._batches += 1
                rounds = self._batches // len(self._blocks)
                self._room = self._growth.length(self._size, rounds * self._size)
        return hands

    def _fold(self, hands: dict[int, list[Rows]], turns: dict[int, _Turn], levels: Levels) -> None:
        order = list(hands)
        try:
            # The last hand goes first, since the next chunk is waiting to finish its batch.
            for k in order[-1:] + order[:-1]:
                turns[k].after.wait()
                for rows in hands[k]:
                    self._blocks[k].add(rows, levels)
                turns[k].done.set()
        finally:
            for turn in turns.values():
                turn.done.set()
