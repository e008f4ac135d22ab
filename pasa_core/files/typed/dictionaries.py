"""The order of an Arrow dictionary's levels, which polars drops."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import polars as pl

from pasa_core.data.levels import level_name
from pasa_core.files.fields.level_order import merged_order
from pasa_core.files.fields.spelling import typed_text
from pasa_core.files.typed.extensions import unwrapped
from pasa_core.files.typed.pandas_metadata import PandasMetadata


def category_names(categories: pl.Series) -> pl.Series:
    """Each category as the level that the same value has in a plain column."""
    values = typed_text(unwrapped(categories))
    if not values.dtype.is_float():
        return values.cast(pl.String)
    shortest = values.cast(pl.String)  # A float32's own digits.
    return pl.Series([text and level_name(float(text)) for text in shortest], dtype=pl.String)


def pandas_metadata(schema: Any) -> PandasMetadata:
    return PandasMetadata.parse((schema.metadata or {}).get(b"pandas"))


def ordered_columns(schema: Any) -> set[str]:
    """The dictionaries whose order somebody chose. In others it is that of first appearance."""
    chosen = pandas_metadata(schema).categorical
    dictionaries = (field for field in schema if hasattr(field.type, "ordered"))
    return {field.name for field in dictionaries if field.type.ordered or field.name in chosen}


def dictionary_order(array: Any) -> list[str]:
    return category_names(pl.Series(array.dictionary)).drop_nulls().to_list()


def parquet_orders(file: Any, key: str) -> list[list[str]]:
    """The order in each row group of a pyarrow ParquetFile, whose first row brings it all."""
    if key not in ordered_columns(file.schema_arrow):
        return []
    groups = (file.iter_batches(1, [group], [key]) for group in range(file.num_row_groups))
    return [dictionary_order(row.column(0)) for rows in groups for row in islice(rows, 1)]


def as_text(arrays: Iterable[Any]) -> pl.Series:
    """The levels of the chunks of a dictionary column."""
    parts = [category_names(pl.Series(a.dictionary)).gather(pl.Series(a.indices)) for a in arrays]
    return pl.concat(parts) if parts else pl.Series(dtype=pl.String)


def as_enum(column: Any) -> pl.Series:
    arrays = getattr(column, "chunks", [column])
    order = merged_order(map(dictionary_order, arrays))
    return as_text(arrays).cast(pl.Categorical() if order is None else pl.Enum(order))
