"""What pandas records about a frame when it writes Parquet or Arrow."""

from dataclasses import dataclass

from pasa_core.basics.json_text import parse_json


@dataclass(frozen=True)
class PandasMetadata:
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
