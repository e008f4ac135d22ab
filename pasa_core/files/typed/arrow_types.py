"""What polars loses of Arrow's types: those it cannot hold, and the order of a dictionary."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import polars as pl

from pasa_core.basics.json_text import parse_json
from pasa_core.data.levels import level_name, merged_order
from pasa_core.errors import DataError
from pasa_core.files.fields.spelling import typed_text
from pasa_core.files.typed.extensions import unwrapped

# polars panics on some of these, and prints a backtrace even if that is caught. So they are told by
# name, which also finds them within lists and structs.
_FOREIGN = re.compile(
    r"month_day_nano_interval|(sparse|dense)_union<|run_end_encoded<|list_view<|decimal256\("
    r"|tz=[-+][0-9]{2}:?(?!00)[0-9]{2}"
)


def is_foreign(arrow_type: Any) -> bool:
    """Whether polars cannot hold a type. That matters only to a model that reads the column."""
    return _FOREIGN.search(str(arrow_type)) is not None


def foreign_type_error(label: str, column: str, arrow_type: Any) -> DataError:
    return DataError(
        f"{label}: column {column!r} has the Arrow type {arrow_type}, which cannot be read. "
        "Cast it to a number, to text or to a time in UTC."
    )


@dataclass(frozen=True)
class PandasMetadata:
    """What pandas records about a frame when it writes Parquet or Arrow."""

    index: frozenset[str] = frozenset()  # the columns that hold its index
    categorical: frozenset[str] = frozenset()

    @staticmethod
    def parse(text: str | bytes | None) -> "PandasMetadata":
        try:
            saved = parse_json(text.encode() if isinstance(text, str) else text or b"")
            columns = [c for c in saved["columns"] if c["pandas_type"] == "categorical"]
            return PandasMetadata(
                frozenset(name for name in saved["index_columns"] if isinstance(name, str)),
                frozenset(column["field_name"] for column in columns),
            )
        except (ValueError, LookupError, TypeError):
            return PandasMetadata()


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
    """A dictionary array's levels, in its own order."""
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
    """A dictionary column with its order of levels, unless its chunks disagree on that."""
    arrays = getattr(column, "chunks", [column])
    order = merged_order(map(dictionary_order, arrays))
    return as_text(arrays).cast(pl.Categorical() if order is None else pl.Enum(order))
