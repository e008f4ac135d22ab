"""Parsing the next blocks of a file while the caller works on this one."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Block = TypeVar("Block")
Parsed = TypeVar("Parsed")

_AHEAD = 2  # polars parses one block on one thread; each block ahead costs its size in memory


def parse_ahead(parse: Callable[[Block], Parsed], blocks: Iterator[Block]) -> Iterator[Parsed]:
    """`map(parse, blocks)`, in order, on threads."""
    # Detection wants the first block alone, and small files have no other.
    yield from map(parse, islice(blocks, 1))
    pending: deque[Future[Parsed]] = deque()
    with ThreadPoolExecutor(_AHEAD, thread_name_prefix="pasa-read") as pool:
        for block in blocks:
            pending.append(pool.submit(parse, block))
            if len(pending) > _AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
