"""Parquet files and polars LazyFrames, of which only one batch at a time is in memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.names import dotted, leaves
from pasa_core.files.options import ReadOptions
from pasa_core.files.raw_batch import BATCH_ROWS
from pasa_core.files.typed.arrow_types import PandasMetadata, parquet_orders
from pasa_core.files.typed.typed_reader import TypedReader

_COLUMNS_A_QUERY = 4  # `ParquetReader._stretch` says why queries are kept small.


class LazyReader(TypedReader):
    """Reads a polars LazyFrame, running its query anew for each pass."""

    _fault = "cannot be evaluated"

    def __init__(
        self, query: pl.LazyFrame, label: str, size: int, missing: Markers, notes: list[str]
    ) -> None:
        self.label = label
        self._query = query
        with self._explained():
            fields = list(leaves(query.collect_schema()))
        self._positions = {key: index for index, key in enumerate(query.collect_schema())}
        self._dtypes = {dotted(route): dtype for route, dtype in fields}
        super().__init__(label, [route for route, _ in fields], size, missing, notes)

    def stored_dtype(self, column: str) -> pl.DataType:
        return self._dtypes[column]

    def frames(self, keys: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        with self._explained():
            # Counting the rows of a query could cost as much as running it.
            for frame in self._select(keys).collect_batches(chunk_size=BATCH_ROWS):
                yield frame, 0.0

    def _select(self, keys: Sequence[str]) -> pl.LazyFrame:
        # By position, since polars reads names such as "*" as patterns.
        return self._query.select(pl.nth([self._positions[key] for key in keys]))

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            reason = str(error).partition("\n")[0]
            raise DataError(f"{self.label} {self._fault} ({reason}).") from None


class ParquetReader(LazyReader):
    """Reads a local Parquet file, a stretch of rows at a time."""

    _fault = "is truncated, damaged or not Parquet"

    def __init__(self, path: Path, label: str, options: ReadOptions, notes: list[str]) -> None:
        query = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        super().__init__(query, label, path.stat().st_size, Markers(options), notes)
        self._path = path
        with self._explained():
            self._pandas = PandasMetadata.parse(pl.read_parquet_metadata(path).get("pandas"))
            self._rows: int = query.select(pl.len()).collect().item()
        self.is_empty = not self._rows
        self.row_labels = {*self.row_labels, *self._pandas.index}

    def level_orders(self, column: str) -> list[list[str]]:
        key, *inner = self.routes[column]
        if inner or self.dtype(column) != pl.Categorical:
            return super().level_orders(column)
        try:
            from pyarrow.parquet import ParquetFile
        except ImportError:
            if key in self._pandas.categorical:
                self.notes.append(
                    f"The levels of {column!r} are sorted, since reading the order that pandas "
                    "saved needs pyarrow: pip install 'pasa[arrow]'."
                )
            return []
        with self._explained(), ParquetFile(self._path) as file:
            return parquet_orders(file, key)

    def frames(self, keys: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        with self._explained():
            stretch = BATCH_ROWS * max(1, min(8, 64 // len(keys)))
            for start in range(0, self._rows, stretch):
                for frame in self._stretch(keys, start, stretch).iter_slices(BATCH_ROWS):
                    start += frame.height
                    yield frame, start / self._rows

    def _stretch(self, keys: Sequence[str], start: int, length: int) -> pl.DataFrame:
        # A streaming query reads far ahead of a slow consumer, and any query maps all of a row
        # group's pages for the columns it reads. Small queries keep both out of memory.
        groups = (keys[i : i + _COLUMNS_A_QUERY] for i in range(0, len(keys), _COLUMNS_A_QUERY))
        parts = [self._select(group).slice(start, length).collect() for group in groups]
        return pl.DataFrame([column for part in parts for column in part])
