"""Dask, on whichever scheduler the session has."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any
from uuid import uuid4

import dask

from pasa_core.files import ReadOptions, Table, open_table
from pasa_core.fitting.engines.engine import PartitionMapper, PieceReducer

# Dask takes a column of Python objects for text, and would decode the bytes.
_PIECES = {"key": "int32", "partition": "int32", "piece": "large_binary[pyarrow]"}


class Dask:
    """The `Engine` for a Dask DataFrame."""

    drop_duplicates = "drop_duplicates(subset=[{!r}])"

    def __init__(self, frame: Any, options: ReadOptions) -> None:
        self._frame = frame
        self._options = options
        self._unknown = {
            name
            for name, dtype in frame.dtypes.items()
            if dtype == "category" and not frame[name].cat.known
        }

    def outline(self) -> Table:
        # Python objects have no type until there are some, and then they are mostly text.
        objects = [name for name, dtype in self._frame.dtypes.items() if dtype == "object"]
        empty = self._frame._meta.astype(dict.fromkeys([*objects, *self._unknown], "string"))
        return open_table(empty, self._options)

    def has_own_categories(self, name: str) -> bool:
        return self._columns([name])[0] in self._unknown

    def gather(
        self, names: Sequence[str], mapper: PartitionMapper, reducer: PieceReducer, groups: int
    ) -> dict[int, bytes]:
        parts = self._mapped(names, mapper).to_delayed()
        task = dask.delayed(partial(_reduce_group, reducer), name=f"pasa-{uuid4().hex}")
        reduced = dask.compute(*(task(*parts[k::groups]) for k in range(min(groups, len(parts)))))
        return {group: piece for group, piece in enumerate(reduced) if piece}

    def shuffle(
        self, names: Sequence[str], mapper: PartitionMapper, reducer: PieceReducer, keys: int
    ) -> dict[int, bytes]:
        pieces = self._mapped(names, mapper)
        gathered = pieces.shuffle("key", npartitions=min(keys, pieces.npartitions))
        reduced = gathered.map_partitions(partial(_reduce, reducer), meta=pieces._meta).compute()
        return dict(zip(reduced["key"].tolist(), reduced["piece"].tolist(), strict=True))

    def stream(self, names: Sequence[str], mapper: PartitionMapper) -> Iterator[bytes]:
        for pieces in self._mapped(names, mapper).persist().to_delayed():
            yield from pieces.compute()["piece"]

    def _mapped(self, names: Sequence[str], mapper: PartitionMapper) -> Any:
        """A frame of the pieces that the mapper makes of each partition."""
        frame = self._frame[self._columns(names)]
        meta = _pieces(self._frame._meta, [])
        return frame.map_partitions(_Mapping(mapper, self._options), meta=meta)

    def _columns(self, names: Sequence[str]) -> list[Any]:
        table = self.outline()
        labels = {str(name).strip(): name for name in self._frame.columns}
        return list(dict.fromkeys(labels[table.resolve(name)] for name in names))


class _Mapping:
    """Runs a mapper on one partition.

    Dask gives the partition's number to any callable that takes `partition_info`.
    """

    def __init__(self, mapper: PartitionMapper, options: ReadOptions) -> None:
        self._mapper = mapper
        self._options = options

    def __call__(self, rows: Any, partition_info: Any = None) -> Any:
        number = partition_info["number"]
        pieces = self._mapper(number, open_table(rows, self._options)) if len(rows) else ()
        return _pieces(rows, [(key, number, piece) for key, piece in pieces])


def _reduce_group(reducer: PieceReducer, *parts: Any) -> bytes | None:
    pieces = (piece for part in parts for piece in part["piece"])
    return reducer(pieces) if any(map(len, parts)) else None


def _reduce(reducer: PieceReducer, pieces: Any) -> Any:
    groups = pieces.sort_values("partition").groupby("key")
    return _pieces(pieces, [(key, 0, reducer(iter(of_key["piece"]))) for key, of_key in groups])


def _pieces(like: Any, rows: list[tuple[int, int, bytes]]) -> Any:
    """A pandas frame, made from the class of one so that the core never imports pandas."""
    return type(like)(rows, columns=list(_PIECES)).astype(_PIECES)
