"""Parsing the next passages of a file while the caller works on this one."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Block = TypeVar("Block")
Parsed = TypeVar("Parsed")

_AHEAD = 2  # polars parses one passage on one thread; each passage ahead costs its size in memory


def parse_ahead(parse: Callable[[Block], Parsed], passages: Iterator[Block]) -> Iterator[Parsed]:
    """`map(parse, passages)`, in order, on threads."""
    # Detection wants the first passage alone, and small files have no other.
    yield from map(parse, islice(passages, 1))
    pending: deque[Future[Parsed]] = deque()
    with ThreadPoolExecutor(_AHEAD, thread_name_prefix="pasa-read") as pool:
        for passage in passages:
            pending.append(pool.submit(parse, passage))
            if len(pending) > _AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
