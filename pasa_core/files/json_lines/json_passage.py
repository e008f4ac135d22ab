"""A passage of JSON Lines, decoded line by line where polars cannot read it or name a fault."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgspec

from pasa_core.errors import DataError


@dataclass(frozen=True)
class JsonPassage:
    data: bytes
    label: str
    first_line: int
    done: float

    def lines(self) -> Iterator[tuple[int, bytes]]:
        numbered = enumerate(self.data.split(b"\n"), self.first_line)
        return ((number, line) for number, line in numbered if line.strip())

    def place(self, row: int) -> str:
        return f"{self.label}, line {next(islice(self.lines(), row, None))[0]}"

    def objects(self) -> Iterator[dict[str, Any]]:
        for number, line in self.lines():
            if not isinstance(record := _decode(line), dict):
                raise DataError(
                    f"{self.label}, line {number}: {line.decode().strip()[:60]!r} is not one whole "
                    "JSON object. The file is truncated, or is not JSON Lines (one object a line; "
                    "`jq -c '.[]'` makes that from an array)."
                )
            yield record


def _decode(line: bytes) -> Any:
    try:
        return msgspec.json.decode(line)
    except (msgspec.DecodeError, RecursionError):
        return _decode_leniently(line)


def _decode_leniently(line: bytes) -> Any:
    """Takes the NaN and Infinity that Python writes, and an emoji that was cut in half."""
    try:
        text = json.dumps(json.loads(line), ensure_ascii=False)
        return json.loads(text.encode(errors="replace"))
    except (ValueError, RecursionError):
        return None
