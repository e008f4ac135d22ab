"""Deal rows to blocks, which take them on threads."""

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

# About this many values are checked at once, and this many folded at once. Both are judgements:
# enough to repay Python's calls, and few enough to keep memory small and the threads evenly busy.
_CHUNK_VALUES = 2**22
_BATCH_VALUES = 2**21

# Checks and gives the next rows. It is called on a worker's thread.
LazyChunk = Callable[[], Prepared]


def _rows_within(values: int, model: Model) -> int:
    """The most rows that hold no more values than given, as a power of two from 2¹⁴ to 2¹⁸."""
    for rows in (2**18, 2**17, 2**16, 2**15):
        if rows * len(model.fields) <= values:
            return rows
    return 2**14


def chunk_rows(model: Model) -> int:
    """How many rows are checked at once."""
    return _rows_within(_CHUNK_VALUES, model)


def growth_of(model: Model, span: range | None) -> Growth:
    """How long a table's batches may grow.

    They keep their size if the user chose it, under the published estimator, and in a window.
    """
    is_chosen = model.was_given("batch_size") or model.batch_size != Model.batch_size
    if is_chosen or model.estimator != "corrected" or span:
        return NO_GROWTH
    return Growth(_rows_within(_BATCH_VALUES, model))


def without_copies(model: Model) -> Callable[[LazyChunk], LazyChunk]:
    """A wrapper for one pass's chunks, in order, that drops the copies that `unique` finds.

    KindEvidence copies depends on the order, so those chunks are checked here and not on threads.
    """
    recent = RecentIds(model.unique_within)

    def screened(chunk: LazyChunk) -> LazyChunk:
        if model.unique is None:
            return chunk
        prepared = recent.screen(chunk())
        return lambda: prepared

    return screened


class Dealer:
    """Deals whole batches to the blocks in turn, however the rows arrive.

    Chunks are checked on any thread and dealt in order, and each block takes its rows in order. A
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
        self._size = FoldPlan.of(model).batch_size
        self._workers = workers
        self._turn = 0  # the block that is being dealt to
        self._length = self._size  # the length of this round's batches
        self._room = self._size  # the rows that the current batch still lacks
        self._rows_each = self._size  # what every block will have by the end of the round
        self._checking: deque[Future[Prepared]] = deque()
        self._adding: deque[Future[None]] = deque()
        self._last_added: dict[int, Future[None]] = {}
        self._skipped = Counter[str]()

    def deal(self, chunk: LazyChunk) -> None:
        """Start checking a chunk, and hand out the rows of the one before it."""
        self._checking.append(self._workers.submit(chunk))
        if len(self._checking) > 1:
            self._hand_out(self._checking.popleft().result())

    def finish(self) -> list[PartitionState]:
        """Wait until every row is in a block, and return the blocks."""
        while self._checking:
            self._hand_out(self._checking.popleft().result())
        for k, earlier in self._last_added.items():
            self._adding.append(self._workers.submit(_close_long_tails, earlier, self._blocks[k]))
        while self._adding:
            self._adding.popleft().result()
        self._blocks[0].skipped = self._skipped
        return self._blocks

    def _hand_out(self, prepared: Prepared) -> None:
        """Queue each block's rows, and wait if too much is queued."""
        self._skipped.update(prepared.skipped)
        for k, slices in self._cut(prepared.rows).items():
            work = (self._last_added.get(k), self._blocks[k], slices, prepared.levels)
            self._last_added[k] = self._workers.submit(_add_after, *work)
            self._adding.append(self._last_added[k])
        while len(self._adding) > 2 * len(self._workers):
            self._adding.popleft().result()

    def _cut(self, rows: Rows) -> dict[int, list[Rows]]:
        """Cut rows into the slices that each block is due."""
        by_block: dict[int, list[Rows]] = {}
        while len(rows):
            taken = rows[: self._room]
            rows = rows[self._room :]
            by_block.setdefault(self._turn, []).append(taken)
            self._room -= len(taken)
            if not self._room:
                self._next_turn()
        return by_block

    def _next_turn(self) -> None:
        self._turn = (self._turn + 1) % len(self._blocks)
        if not self._turn:
            self._length = self._growth.length(self._size, self._rows_each)
            self._rows_each += self._length
        self._room = self._length


def _add_after(
    earlier: "Future[None] | None", block: PartitionState, slices: list[Rows], levels: Levels
) -> None:
    """Add rows to a block, once its `earlier` rows are in.

    Work starts in order, so what this waits for is already under way.
    """
    if earlier is not None:
        earlier.result()
    for rows in slices:
        block.add(rows, levels)


def _close_long_tails(earlier: "Future[None]", state: PartitionState) -> None:
    """Take each long tail as a batch, unless that could end its summary's exactness.

    The combine would otherwise evaluate it at every Newton step.
    """
    earlier.result()
    for summary in state.summaries.values():
        is_long = len(summary.tail or ()) > summary.plan.batch_size
        if is_long and (summary.sums is not None or summary.cells.are_few):
            summary.finish_batch()
