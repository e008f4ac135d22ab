"""What pandas records about a frame when it writes Parquet or Arrow."""

import json
from dataclasses import dataclass


@dataclass(frozen=True)
class PandasMetadata:
    index: frozenset[str] = frozenset()  # the columns that hold its index
    categorical: frozenset[str] = frozenset()

    @staticmethod
    def parse(text: str | bytes | None) -> "PandasMetadata":
        try:
            saved = json.loads(text or "")
            columns = [c for c in saved["columns"] if c["pandas_type"] == "categorical"]
            return PandasMetadata(
                frozenset(name for name in saved["index_columns"] if isinstance(name, str)),
                frozenset(column["field_name"] for column in columns),
            )
        except (ValueError, LookupError, TypeError, RecursionError):
            return PandasMetadata()
