"""Threads for blocks. How many there are never changes a result."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pasa_core.data.levels import Levels
from pasa_core.data.rows import Rows
from pasa_core.folding.state import BlockState
from pasa_core.model import Model


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """The limit is the whole process's, so the last of any overlapping fits lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._stack = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._stack.enter_context(_blas().limit(limits=1))
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._stack.close()


# BLAS splits a sum differently for each number of threads, and batches are too small to gain.
one_blas_thread = _BlasLimit()


class Workers:
    """Each block always goes to the same thread, so its rows stay in order."""

    def __init__(self, threads: list[ThreadPoolExecutor]) -> None:
        self._threads = threads

    def __len__(self) -> int:
        return len(self._threads)

    def submit(self, key: int, work: Callable[..., Any], *args: Any) -> "Future[Any]":
        return self._threads[key % len(self)].submit(work, *args)

    def map(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        items = list(items)
        if min(len(items), len(self)) < 2:
            return [work(item) for item in items]
        futures = [self.submit(i, _quietly, work, item) for i, item in enumerate(items)]
        return [future.result() for future in futures]


def _quietly(work: Callable[[Any], Any], item: Any) -> Any:
    """NumPy's error state is each thread's own. Callers check their results for overflow."""
    with np.errstate(all="ignore"):
        return work(item)


@contextmanager
def start_workers(most: int) -> Iterator[Workers]:
    with one_blas_thread, ExitStack() as stack:
        count = min(most, core_count())
        yield Workers([stack.enter_context(ThreadPoolExecutor(1)) for _ in range(count)])


class Dealer:
    """Deals whole batches to the blocks in turn, however the rows arrive."""

    def __init__(self, model: Model, count: int, workers: Workers) -> None:
        self._blocks = [BlockState(model, k) for k in range(count)]
        self._size, self._workers, self._dealt = model.batch_size, workers, 0
        self._pending: deque[Future[None]] = deque()

    def deal(self, rows: Rows, levels: Levels) -> None:
        hands: dict[int, list[tuple[BlockState, Rows]]] = {}
        start = 0
        while start < len(rows):
            turn, filled = divmod(self._dealt + start, self._size)
            block = self._blocks[turn % len(self._blocks)]
            end = start + self._size - filled
            hands.setdefault(block.partition % len(self._workers), []).append(
                (block, rows[start:end])
            )
            start = end
        self._dealt += len(rows)
        for key, hand in hands.items():
            self._pending.append(self._workers.submit(key, _fold, hand, levels))
        while len(self._pending) > 3 * len(self._workers):
            self._pending.popleft().result()

    def finish(self) -> list[BlockState]:
        while self._pending:
            self._pending.popleft().result()
        return self._blocks


def _fold(hand: list[tuple[BlockState, Rows]], levels: Levels) -> None:
    for block, rows in hand:
        block.add(rows, levels)
