"""Spark, classic or Connect, through the DataFrame calls that both have."""

import io
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import types

from pasa_core.errors import DataError
from pasa_core.files import ReadOptions, Table
from pasa_core.files.fields.kinds import KindEvidence
from pasa_core.files.fields.markers import Markers
from pasa_core.files.typed.arrow import ArrowReader
from pasa_core.files.typed.typed_reader import evidence_of_type
from pasa_core.fitting.engines.engine import PartitionMapper, PieceReducer

_PIECES = "key int, partition int, piece binary"
_SCHEMA = pa.schema({"key": pa.int32(), "partition": pa.int32(), "piece": pa.binary()})
_LABEL = "The DataFrame"
_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_NO_LIMIT = 2**31 - 1


class Spark:
    """The `Engine` for a Spark DataFrame."""

    drop_duplicates = "dropDuplicates([{!r}])"

    def __init__(self, frame: Any, options: ReadOptions) -> None:
        if frame.isStreaming:
            raise DataError("A streaming DataFrame has no end. Fit its source, or use pasa run.")
        self._frame = frame
        self._options = options
        self._schema = pa.schema(list(_outline_type(frame.schema)))

    def outline(self) -> Table:
        return Table(
            [_OnePassReader(_LABEL, self._schema, iter(()), self._options)], [], ExitStack()
        )

    def has_own_categories(self, name: str) -> bool:
        return False

    def gather(
        self, names: Sequence[str], mapper: PartitionMapper, reducer: PieceReducer, groups: int
    ) -> dict[int, bytes]:
        pieces = self._mapped(names, mapper)
        with _unmeasured(self._frame):
            return _reduced(pieces.withColumn("key", pieces["partition"] % groups), reducer)

    def shuffle(
        self, names: Sequence[str], mapper: PartitionMapper, reducer: PieceReducer, keys: int
    ) -> dict[int, bytes]:
        with _unmeasured(self._frame):
            return _reduced(self._mapped(names, mapper), reducer)

    def stream(self, names: Sequence[str], mapper: PartitionMapper) -> Iterator[bytes]:
        # The iterator alone would compute one partition after another. A shuffle computes them
        # all at once and keeps the pieces on disk, as `persist` would, which serverless forbids.
        shuffled = self._mapped(names, mapper).repartition("partition")
        for row in shuffled.sortWithinPartitions("partition").toLocalIterator():
            yield bytes(row.piece)

    def _mapped(self, names: Sequence[str], mapper: PartitionMapper) -> Any:
        reader = _OnePassReader(_LABEL, self._schema, iter(()), self._options)
        columns = reader.keys_of([reader.resolve(name) for name in names])
        frame = self._frame.select(["`{}`".format(name.replace("`", "``")) for name in columns])
        # mapInArrow reads a dot in a name as a field, so the columns travel by their places.
        frame = frame.toDF(*(f"c{place}" for place in range(len(columns))))
        return frame.mapInArrow(partial(_map, mapper, columns, self._options), _PIECES)


@contextmanager
def _unmeasured(frame: Any) -> Iterator[None]:
    """Lift Spark's limit on a batch's bytes for a while, where that is safe.

    To keep that limit, Spark adds up its columns' sizes after every row, which doubles a fit's
    time. Its limit on rows is enough for a model's columns, but not for a user's function.
    """
    settings = frame.sparkSession.conf
    with ExitStack() as restore:
        with suppress(PySparkException):  # A managed Spark may forbid the settings.
            usual = all(settings.get(key, None) is None for key in (_BATCH_BYTES, _BATCH_ROWS))
            if usual and not _calls_python(frame):
                settings.set(_BATCH_BYTES, _NO_LIMIT)
                restore.callback(settings.unset, _BATCH_BYTES)
        yield


def _calls_python(frame: Any) -> bool:
    """Whether the frame's plan seems to run a user's Python function."""
    with redirect_stdout(io.StringIO()) as plan:
        frame.explain()
    return any(word in plan.getvalue() for word in ("Python", "Pandas", "Arrow"))


class _OnePassReader(ArrowReader):
    """Reads the Arrow batches that Spark hands to a worker.

    The batches pass only once, so a column's kind is told by its type alone.
    """

    def __init__(
        self, label: str, schema: Any, batches: Iterator[Any], options: ReadOptions
    ) -> None:
        once = ((batch, 0.0) for batch in batches)
        super().__init__(label, 1, schema, lambda _: once, Markers(options, defaults=False), [])

    def kind_evidence(self, columns: Sequence[str]) -> dict[str, KindEvidence]:
        return {column: evidence_of_type(self.dtype(column)) for column in columns}


def _outline_type(dtype: Any) -> Any:
    """An Arrow type for a Spark type.

    Near enough to tell a column's kind. The workers get the types that Spark chooses.
    """
    if isinstance(dtype, types.StructType):
        return pa.struct([(field.name, _outline_type(field.dataType)) for field in dtype])
    if isinstance(dtype, types.NumericType):
        return pa.float64()
    if dtype.typeName() in ("date", "timestamp", "timestamp_ntz"):
        return pa.timestamp("us")
    return {"boolean": pa.bool_(), "void": pa.null()}.get(dtype.typeName(), pa.string())


def _map(
    mapper: PartitionMapper, columns: list[str], options: ReadOptions, batches: Iterator[Any]
) -> Iterator[Any]:
    batches = (batch.rename_columns(columns) for batch in batches)
    if (first := next((batch for batch in batches if len(batch)), None)) is None:
        return
    number = TaskContext.get().partitionId()
    reader = _OnePassReader(f"Partition {number}", first.schema, chain([first], batches), options)
    if pieces := list(mapper(number, Table([reader], [], ExitStack()))):
        yield _batch([(key, number, piece) for key, piece in pieces])
    for _ in batches:  # Spark ends a worker that leaves its input unread.
        pass


def _reduced(pieces: Any, reducer: PieceReducer) -> dict[int, bytes]:
    in_order = pieces.repartition("key").sortWithinPartitions("key", "partition")
    reduced_rows = in_order.mapInArrow(partial(_reduce, reducer), _PIECES).collect()
    return {row.key: bytes(row.piece) for row in reduced_rows}


def _reduce(reducer: PieceReducer, batches: Iterator[Any]) -> Iterator[Any]:
    columns = ((batch["key"].to_pylist(), batch["piece"]) for batch in batches)
    rows = (row for pair in columns for row in zip(*pair, strict=True))
    for key, of_key in groupby(rows, itemgetter(0)):
        yield _batch([(key, 0, reducer(piece.as_py() for _, piece in of_key))])


def _batch(rows: list[tuple[int, int, bytes]]) -> Any:
    return pa.record_batch(list(map(list, zip(*rows, strict=True))), schema=_SCHEMA)
