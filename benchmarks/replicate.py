"""Run a simulation's replications on every core, and print tables as Markdown."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from multiprocessing import get_context
from typing import Any, TypeVar

from pasa_core.fitting.workers import core_count

_Found = TypeVar("_Found")


def replicate(one: Callable[[Any], _Found], cases: Sequence[Any]) -> list[_Found]:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    found = []
    with ProcessPoolExecutor(core_count(), get_context("spawn")) as pool:
        for each in pool.map(one, cases):
            found.append(each)
            print(f"\r{len(found)} of {len(cases)}", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    return found


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
