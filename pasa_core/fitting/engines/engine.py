"""What a fit asks of an engine."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol

from pasa_core.files import Table

# On a worker: from a partition's number and rows to pieces, each with a key.
PartitionMapper = Callable[[int, Table], Iterable[tuple[int, bytes]]]
# On a worker: from some pieces, in the order of their partitions, to one.
PieceReducer = Callable[[Iterator[bytes]], bytes]


class Engine(Protocol):
    """A DataFrame whose partitions lie on workers, such as Spark's or Dask's.

    `gather`, `shuffle` and `stream` each take a pass over the named columns. A retried task counts
    once.
    """

    drop_duplicates: str  # how its users drop them, with {} for a column's name

    def outline(self) -> Table:
        """A table with the frame's columns and types, whose rows mean nothing."""

    def has_own_categories(self, name: str) -> bool:
        """Whether each partition declares a column's levels for itself."""

    def gather(
        self, names: Sequence[str], mapper: PartitionMapper, reducer: PieceReducer, groups: int
    ) -> dict[int, bytes]:
        """One piece for each group. Whatever its keys, partition k is in group k mod `groups`."""

    def shuffle(
        self, names: Sequence[str], mapper: PartitionMapper, reducer: PieceReducer, keys: int
    ) -> dict[int, bytes]:
        """One piece for each key."""

    def stream(self, names: Sequence[str], mapper: PartitionMapper) -> Iterator[bytes]:
        """Every piece, unreduced. The driver holds only a share of them at a time."""
