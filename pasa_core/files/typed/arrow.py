"""What pyarrow reads: Arrow and Feather files, Arrow streams, and Parquet that lies elsewhere."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.extras import optional
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.names import dotted, leaves
from pasa_core.files.options import ReadOptions
from pasa_core.files.raw_batch import BATCH_ROWS
from pasa_core.files.storage.data_file import DataFile, temporary_copy
from pasa_core.files.typed.arrow_types import (
    as_text,
    dictionary_order,
    foreign_type_error,
    is_foreign,
    ordered_columns,
    pandas_metadata,
)
from pasa_core.files.typed.memory import LABEL
from pasa_core.files.typed.python_values import library_of
from pasa_core.files.typed.typed_reader import TypedReader

# Gives record batches with the named columns, each with the share of the whole read so far.
_Batches = Callable[[Sequence[str]], Iterator[tuple[Any, float]]]


class ArrowReader(TypedReader):
    """Reads any source of Arrow record batches, which `batches` starts anew at each call."""

    def __init__(
        self,
        label: str,
        size: int,
        schema: Any,
        batches: _Batches,
        missing: Markers,
        notes: list[str],
    ) -> None:
        self._batches = batches
        self._ordered = ordered_columns(schema)
        self._foreign = {field.name: field.type for field in schema if is_foreign(field.type)}
        arrow = optional("pyarrow", "arrow", label)
        # One at a time, since a join may leave two of one name. That matters only if it is used.
        with _explained(label):
            columns = [
                {field.name: pl.Object()}
                if is_foreign(field.type)
                else _frame(arrow.schema([field]).empty_table()).schema
                for field in schema
            ]
        fields = [field for column in columns for field in leaves(column)]
        self._dtypes = {dotted(route): dtype for route, dtype in fields}
        super().__init__(label, [route for route, _ in fields], size, missing, notes)
        self.row_labels = {*self.row_labels, *pandas_metadata(schema).index}

    def stored_dtype(self, column: str) -> pl.DataType:
        return self._dtypes[column]

    def level_orders(self, column: str) -> list[list[str]]:
        if (key := self.routes[column][0]) not in self._ordered:
            return []
        with _explained(self.label):
            orders = (tuple(dictionary_order(batch[key])) for batch, _ in self._batches([key]))
            return list(map(list, dict.fromkeys(orders)))

    def frames(self, keys: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        if foreign := [key for key in keys if key in self._foreign]:
            raise foreign_type_error(self.label, foreign[0], self._foreign[foreign[0]])
        with _explained(self.label):
            for table, done in _regrouped(self._batches(keys), self.label):
                yield _frame(table), done


def _frame(table: Any) -> pl.DataFrame:
    """An Arrow table as a polars frame, with each dictionary's values spelled as levels."""
    plain = [k for k, field in enumerate(table.schema) if not hasattr(field.type, "ordered")]
    frame = pl.DataFrame(pl.from_arrow(table.select(plain), rechunk=True))
    converted = dict(zip(plain, frame, strict=True))
    columns = (
        converted[k] if k in converted else as_text(table.column(k).chunks).cast(pl.Categorical)
        for k in range(table.num_columns)
    )
    return pl.DataFrame(list(map(pl.Series.alias, columns, table.column_names)))


def _regrouped(batches: Iterable[tuple[Any, float]], label: str) -> Iterator[tuple[Any, float]]:
    """Join small record batches into tables, since each batch costs the same calls."""
    joined = optional("pyarrow", "arrow", label).Table.from_batches
    held = []
    rows = 0
    for batch, done in batches:
        held.append(batch)
        rows += len(batch)
        if rows >= BATCH_ROWS // 2:
            yield joined(held), done
            held = []
            rows = 0
    if rows:
        yield joined(held), 1.0


def open_arrow_file(
    file: DataFile, options: ReadOptions, notes: list[str], *, is_copy: bool = False
) -> ArrowReader:
    """Open a file in either of Arrow's formats: that for files (Feather), or that for streams."""
    ipc = optional("pyarrow.ipc", "arrow", file.label)
    is_indexed = file.head().startswith(b"ARROW1")
    open_reader = ipc.open_file if is_indexed else ipc.open_stream
    with _explained(file.label), file.open() as raw:
        schema = open_reader(raw).schema
        raw.seek(-8, 2)
        if not is_indexed and raw.read() != b"\xff\xff\xff\xff\0\0\0\0":
            raise DataError(
                f"{file.label} is truncated: its Arrow stream has no end mark. "
                "Close the writer, or copy the file again."
            )

    def batches(keys: Sequence[str]) -> Iterator[tuple[Any, float]]:
        # pyarrow's own threads must not call back into a Python file.
        wanted = sorted(map(schema.get_field_index, keys))
        chosen = ipc.IpcReadOptions(included_fields=wanted, use_threads=False)
        with file.open() as raw:
            source = open_reader(raw, options=chosen)
            if is_indexed:
                source = map(source.get_batch, range(source.num_record_batches))
            for batch in source:
                yield batch.select(keys), min(raw.tell() / file.size, 1.0)

    missing = Markers(options, defaults=not is_copy)
    return ArrowReader(file.label, file.size, schema, batches, missing, notes)


def open_parquet_with_pyarrow(
    file: DataFile, options: ReadOptions, notes: list[str]
) -> ArrowReader:
    """Open Parquet so that only its footer and the wanted columns are fetched."""
    parquet = optional("pyarrow.parquet", "cloud", file.label)
    with _explained(file.label), file.open() as raw:
        whole = parquet.ParquetFile(raw)
        footer, schema = whole.metadata, whole.schema_arrow

    def batches(keys: Sequence[str]) -> Iterator[tuple[Any, float]]:
        with file.open() as raw:
            groups = parquet.ParquetFile(raw, metadata=footer, pre_buffer=False)
            for group in range(footer.num_row_groups):
                for batch in groups.iter_batches(BATCH_ROWS, [group], keys, use_threads=False):
                    yield batch.select(keys), (group + 1) / footer.num_row_groups

    reader = ArrowReader(file.label, file.size, schema, batches, Markers(options), notes)
    reader.is_empty = not footer.num_rows
    return reader


def offers_stream(data: object) -> bool:
    """Whether an Arrow stream is the only way into a table."""
    is_polars = isinstance(data, pl.DataFrame | pl.LazyFrame | pl.Series)
    is_arrow_table = library_of(data) == "pyarrow" and hasattr(data, "column_names")
    if is_polars or is_arrow_table or library_of(data) == "pandas":
        return False
    return hasattr(data, "__arrow_c_stream__")


def open_stream(
    data: object, options: ReadOptions, notes: list[str], cleanup: ExitStack
) -> ArrowReader:
    """Copy an Arrow stream to disk and open that, since a second reading may give other rows."""
    arrow = optional("pyarrow", "arrow", f"a {type(data).__name__}")
    with temporary_copy("the table", cleanup) as path:
        with _explained(LABEL, "cannot be read as an Arrow stream"):
            stream = arrow.RecordBatchReader.from_stream(data)
        with path.open("wb") as raw, arrow.ipc.new_stream(raw, stream.schema) as copy:
            for batch in _evaluated(stream):
                copy.write_batch(batch)
    return open_arrow_file(DataFile.at(path, LABEL), options, notes, is_copy=True)


def _evaluated(stream: Iterable[Any]) -> Iterator[Any]:
    with _explained(LABEL, "cannot be evaluated"):
        yield from stream


@contextmanager
def _explained(label: str, fault: str = "is truncated or damaged") -> Iterator[None]:
    """Turn any failure of pyarrow or polars into a `DataError` that names the source."""
    try:
        yield
    except DataError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        reason = str(error).partition("\n")[0]
        raise DataError(f"{label} {fault} ({reason}).") from None
