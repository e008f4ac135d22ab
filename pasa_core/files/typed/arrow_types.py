"""The Arrow types that polars cannot hold. Such a column matters only to a model that reads it."""

import re
from typing import Any

from pasa_core.errors import DataError

# polars panics on some of these, and prints a backtrace even if that is caught. So they are told by
# name, which also finds them within lists and structs.
_FOREIGN = re.compile(
    r"month_day_nano_interval|(sparse|dense)_union<|run_end_encoded<|list_view<|decimal256\("
    r"|tz=[-+][0-9]{2}:?(?!00)[0-9]{2}"
)


def is_foreign(arrow_type: Any) -> bool:
    return _FOREIGN.search(str(arrow_type)) is not None


def foreign_type_error(label: str, column: str, arrow_type: Any) -> DataError:
    return DataError(
        f"{label}: column {column!r} has the Arrow type {arrow_type}, which cannot be read. "
        "Cast it to a number, to text or to a time in UTC."
    )
