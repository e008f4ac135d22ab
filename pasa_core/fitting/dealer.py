"""Deal rows to blocks, and fold them on threads."""

from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import Future

from pasa_core.data.levels import Levels
from pasa_core.data.prepare import Prepared
from pasa_core.data.rows import Rows
from pasa_core.fitting.workers import Workers
from pasa_core.folding.partition import PartitionState
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.recent_ids import RecentIds
from pasa_core.folding.summary import NO_GROWTH, Growth
from pasa_core.model import Model

# Checked at once, and folded at once: enough to repay Python's calls, and few enough to keep memory
# small and the threads evenly busy.
_CHUNK_VALUES, _BATCH_VALUES = 2**22, 2**21

# Checks and gives the next rows. It is called on a worker's thread.
Chunk = Callable[[], Prepared]


def _rows_within(values: int, model: Model) -> int:
    return next((n for n in (2**18, 2**17, 2**16, 2**15) if n * len(model.fields) <= values), 2**14)


def chunk_rows(model: Model) -> int:
    return _rows_within(_CHUNK_VALUES, model)


def growth_of(model: Model, span: range | None) -> Growth:
    usual = model.estimator == "corrected" and not model.was_given("batch_size") and not span
    return Growth(_rows_within(_BATCH_VALUES, model)) if usual else NO_GROWTH


def without_copies(model: Model) -> Callable[[Chunk], Chunk]:
    """For one pass's chunks, in order. Under `unique` they are checked here, and not on threads."""
    recent = RecentIds(model.unique_within)

    def screened(chunk: Chunk) -> Chunk:
        if model.unique is None:
            return chunk
        prepared = recent.screen(chunk())
        return lambda: prepared

    return screened


class Dealer:
    """Deals whole batches to the blocks in turn, however the rows arrive.

    Chunks are checked on any thread and dealt in order, and each block folds its rows in order. A
    stream's batches stay short, since it stores the unfinished one. Here they soon grow long,
    unless a batch size was chosen.
    """

    def __init__(
        self, model: Model, count: int, workers: Workers, span: range | None = None
    ) -> None:
        self._growth = growth_of(model, span)
        self._blocks = [
            PartitionState(model, k, growth=self._growth, span=span) for k in range(count)
        ]
        self._size, self._workers = FoldPlan.of(model).batch_size, workers
        self._turn = 0  # the block that is being dealt to
        self._length = self._room = self._size  # of this round's batches, and left in this one
        self._each = self._size  # the rows that every block has by the end of the round
        self._checking: deque[Future[Prepared]] = deque()
        self._folding: deque[Future[None]] = deque()
        self._latest: dict[int, Future[None]] = {}
        self._skipped = Counter[str]()

    def deal(self, chunk: Chunk) -> None:
        self._checking.append(self._workers.submit(chunk))
        if len(self._checking) > 1:
            self._hand_out(self._checking.popleft().result())

    def finish(self) -> list[PartitionState]:
        while self._checking:
            self._hand_out(self._checking.popleft().result())
        for k, earlier in self._latest.items():
            self._folding.append(self._workers.submit(_wind_up, earlier, self._blocks[k]))
        while self._folding:
            self._folding.popleft().result()
        self._blocks[0].skipped = self._skipped
        return self._blocks

    def _hand_out(self, prepared: Prepared) -> None:
        self._skipped.update(prepared.skipped)
        for k, hand in self._cut(prepared.rows).items():
            work = (self._latest.get(k), self._blocks[k], hand, prepared.levels)
            self._latest[k] = self._workers.submit(_fold_after, *work)
            self._folding.append(self._latest[k])
        while len(self._folding) > 2 * len(self._workers):
            self._folding.popleft().result()

    def _cut(self, rows: Rows) -> dict[int, list[Rows]]:
        hands: dict[int, list[Rows]] = {}
        while len(rows):
            share, rows = rows[: self._room], rows[self._room :]
            hands.setdefault(self._turn, []).append(share)
            self._room -= len(share)
            if not self._room:
                self._next_turn()
        return hands

    def _next_turn(self) -> None:
        self._turn = (self._turn + 1) % len(self._blocks)
        if not self._turn:
            self._length = self._growth.length(self._size, self._each)
            self._each += self._length
        self._room = self._length


def _fold_after(
    earlier: "Future[None] | None", block: PartitionState, hand: list[Rows], levels: Levels
) -> None:
    """Work starts in order, so what this waits for is already under way."""
    if earlier is not None:
        earlier.result()
    for rows in hand:
        block.add(rows, levels)


def _wind_up(earlier: "Future[None]", state: PartitionState) -> None:
    """The combine would read a long tail at every step. Here it is read once, unless that
    could end a block's exactness."""
    earlier.result()
    for block in state.summaries.values():
        is_long = len(block.tail or ()) > block.plan.batch_size
        if is_long and (block.sums is not None or block.cells.are_few):
            block.finish_batch()
