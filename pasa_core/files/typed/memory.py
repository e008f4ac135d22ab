"""Tables in memory: pandas, polars, Arrow, a dict of columns or a list of records."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.names import Route, leaves, pick, record_routes
from pasa_core.files.options import Kind, ReadOptions
from pasa_core.files.reader import TableReader
from pasa_core.files.summary_rows.by_sum import may_end_in_total
from pasa_core.files.typed.arrow_types import (
    as_enum,
    foreign_type_error,
    is_foreign,
    ordered_columns,
    pandas_metadata,
)
from pasa_core.files.typed.parquet import LazyReader
from pasa_core.files.typed.python_values import from_records, library_of, to_series
from pasa_core.files.typed.typed_reader import TypedReader

_SLICE_ROWS = 1 << 18  # Slices are views, so they can be long.
LABEL = "The table"
Loader = Callable[[], pl.Series]


class MemoryReader(TypedReader):
    """Reads a table in memory. Each column's loader converts it when it is first wanted."""

    def __init__(
        self,
        loaders: Mapping[str, Loader],
        routes: Sequence[Route],
        missing: Markers,
        notes: list[str],
        label: str = LABEL,
    ) -> None:
        super().__init__(label, routes, 1, missing, notes)
        self.indexes: dict[str, Any] = {}  # those of the columns that are pandas Series
        self._loaders = {key: cache(load) for key, load in loaders.items()}

    def stored_dtype(self, column: str) -> pl.DataType:
        route = self.routes[column]
        return pick(self._loaders[route[0]]().to_frame(route[0]), route).dtype

    def batches(self, wanted: Mapping[str, Kind]) -> Iterator[tuple[pl.DataFrame, float]]:
        numeric = [name for name, kind in wanted.items() if kind == "number"]
        whole = (self._loaders[self.routes[self.resolve(name)][0]]() for name in numeric)
        if not any(map(may_end_in_total, whole)):
            self._summed.update(numeric)
        return super().batches(wanted)

    def frames(self, keys: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        columns = [self._loaders[key]().alias(key) for key in keys]
        if len({len(column) for column in columns}) > 1:
            lengths = ", ".join(f"{column.name!r} has {len(column)}" for column in columns)
            raise DataError(
                f"The columns differ in length: {lengths}. Give each column one value for each row."
            )
        indexed = [key for key in keys if key in self.indexes]
        for key in indexed[1:]:
            if not self.indexes[key].equals(self.indexes[indexed[0]]):
                raise DataError(
                    f"The Series {indexed[0]!r} and {key!r} have different indexes. To pair them "
                    "by index, give pandas.DataFrame(data); by position, give each .to_numpy()."
                )
        whole = pl.DataFrame(columns)
        for start in range(0, whole.height, _SLICE_ROWS):
            yield whole.slice(start, _SLICE_ROWS), min((start + _SLICE_ROWS) / whole.height, 1.0)


def open_memory(data: Any, options: ReadOptions, notes: list[str]) -> TableReader:
    """The reader of an in-memory table."""
    missing = Markers(options, defaults=False)
    if isinstance(data, pl.LazyFrame):
        return LazyReader(data, LABEL, 1, missing, notes)
    if isinstance(data, pl.DataFrame):
        return _frame_reader(data, {}, missing, notes)
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return _arrow_reader(data, missing, notes)
    if isinstance(data, Mapping) or (library_of(data) == "pandas" and hasattr(data, "columns")):
        items = [(str(key), values) for key, values in data.items()]
        loaders: dict[str, Loader] = {key: partial(to_series, key, values) for key, values in items}
        reader = MemoryReader(loaders, [(key,) for key, _ in items], missing, notes)
        series = ((key, values) for key, values in items if library_of(values) == "pandas")
        reader.indexes = {key: values.index for key, values in series if hasattr(values, "index")}
        return reader
    if isinstance(data, list | tuple) and all(isinstance(record, Mapping) for record in data):
        routes = list(dict.fromkeys(r for record in data for r in record_routes(record)))
        loaders = {route[0]: partial(from_records, data, route[0]) for route in routes}
        return MemoryReader(loaders, routes, missing, notes)
    if library_of(data) in ("pyspark", "dask"):
        raise DataError(
            "Only pasa_core.fit takes a Spark or Dask DataFrame, and a whole one. "
            "For anything else, write it to Parquet and give the folder."
        )
    raise DataError(
        f"Data of type {type(data).__name__} cannot be read. Give a path, a list of paths, a "
        "pandas or polars table, an Arrow stream, a dict of columns or a list of dicts."
    )


def _frame_reader(
    frame: pl.DataFrame, others: dict[str, Loader], missing: Markers, notes: list[str]
) -> MemoryReader:
    loaders: dict[str, Loader] = {key: partial(frame.get_column, key) for key in frame.columns}
    routes = [route for route, _ in leaves(frame.schema)]
    return MemoryReader(loaders | others, routes, missing, notes)


def _refuse_foreign(field: Any) -> pl.Series:
    raise foreign_type_error(LABEL, field.name, field.type)


def _arrow_reader(table: Any, missing: Markers, notes: list[str]) -> MemoryReader:
    ordered: dict[str, Loader] = {
        key: partial(as_enum, table.column(key)) for key in ordered_columns(table.schema)
    }
    foreign: dict[str, Loader] = {
        field.name: partial(_refuse_foreign, field)
        for field in table.schema
        if is_foreign(field.type)
    }
    frame = pl.DataFrame(
        pl.from_arrow(table.drop_columns(list(foreign)) if foreign else table, rechunk=False)
    )
    frame = frame.with_columns(pl.lit(None).alias(name) for name in foreign)
    reader = _frame_reader(frame, ordered | foreign, missing, notes)
    reader.row_labels = {*reader.row_labels, *pandas_metadata(table.schema).index}
    return reader
