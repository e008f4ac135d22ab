"""Files and in-memory tables, read by the batch."""

from importlib import import_module
from typing import TYPE_CHECKING

from pasa_core.files.options import Kind, ReadOptions

if TYPE_CHECKING:
    from pasa_core.files.opening import open_table
    from pasa_core.files.table import Table

__all__ = ["Kind", "ReadOptions", "Table", "open_table"]


def __getattr__(name: str) -> object:
    # Loaded on first use, so that the command line builds its options without polars.
    if name in ("Table", "open_table"):
        return getattr(import_module("pasa_core.files.opening"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
