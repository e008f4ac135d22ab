"""The shapes of a pass on an engine: add up, add up by key, or bring back piece by piece."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from pasa_core.errors import DataError
from pasa_core.files import Table
from pasa_core.fitting.engines import wire
from pasa_core.fitting.engines.engine import Engine

Value = TypeVar("Value")
# Workers add up the partitions in this many groups, so the driver gets no more pieces than that.
GROUPS = 32
# What is added up by key is cut into this many shares, and a worker holds one at a time.
KEYS = 64


def by_group(
    engine: Engine,
    names: Sequence[str],
    of: Callable[[int, Table], Value],
    add: Callable[[Iterator[Value]], Value],
    kind: Any,
    groups: int = GROUPS,
) -> Iterator[tuple[int, Value]]:
    """Each group of partitions, in order, with its sum. `kind` is the type of a value."""
    mapper = partial(wire.mapped, partial(_one, of))
    reducer = partial(wire.reduced, add, kind)
    with _explained():
        pieces = engine.gather(names, mapper, reducer, groups)
    return ((group, wire.decode(pieces.pop(group), kind)) for group in sorted(pieces))


def total(
    engine: Engine,
    names: Sequence[str],
    of: Callable[[Table], Iterable[Value]],
    add: Callable[[Iterable[Value]], Value],
    kind: Any,
) -> Value:
    """`add` is applied within each partition, then to each group, and last to the groups."""
    groups = by_group(engine, names, partial(_subtotal, of, add), add, kind)
    return add(value for _, value in groups)


def by_key(
    engine: Engine,
    names: Sequence[str],
    of: Callable[[int, Table], Iterable[tuple[int, object]]],
    add: Callable[[Iterator[Any]], Value],
    kinds: tuple[Any, Any],
) -> list[Value]:
    """What `add` makes of each key's values. `kinds` are the types that `of` and `add` give."""
    mapper = partial(wire.mapped, of)
    reducer = partial(wire.reduced, add, kinds[0])
    with _explained():
        pieces = engine.shuffle(names, mapper, reducer, KEYS)
    return [wire.decode(pieces[key], kinds[1]) for key in sorted(pieces)]


def streamed(
    engine: Engine, names: Sequence[str], of: Callable[[Table], Iterable[Value]], kind: Any
) -> Iterator[Value]:
    """Bring back each value that `of` finds, one at a time."""
    with _explained():
        for piece in engine.stream(names, partial(wire.mapped, partial(_unkeyed, of))):
            yield wire.decode(piece, kind)


def _subtotal(
    of: Callable[[Table], Iterable[Value]],
    add: Callable[[Iterable[Value]], Value],
    number: int,
    table: Table,
) -> Value:
    return add(of(table))


def _one(of: Callable[[int, Table], Value], number: int, table: Table) -> list[tuple[int, Value]]:
    return [(0, of(number, table))]


def _unkeyed(
    of: Callable[[Table], Iterable[Value]], number: int, table: Table
) -> Iterator[tuple[int, Value]]:
    return ((0, value) for value in of(table))


@contextmanager
def _explained() -> Iterator[None]:
    """Turn a worker's failure to import PASA into an error with a remedy."""
    try:
        yield
    except Exception as error:
        if "No module named 'pasa_core" not in str(error):
            raise
        raise DataError(
            "The workers cannot import PASA. Install this version of it in their Python."
        ) from error
