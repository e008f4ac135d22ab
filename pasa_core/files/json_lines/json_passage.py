"""A passage of JSON Lines, decoded line by line where polars cannot read it or name a fault."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from pasa_core.basics.json_text import TooDeepError, parse_json
from pasa_core.basics.limits import MAX_JSON_DEPTH
from pasa_core.errors import DataError

_LINE = re.compile(rb"\S[^\n]*")
_HALF_EMOJI = re.compile(rb"\\u[dD][89a-fA-F]")


@dataclass(frozen=True)
class JsonPassage:
    data: bytes
    where: str  # what goes before a number in a message, such as "a.jsonl, line"
    first_line: int
    done: float

    def lines(self) -> Iterator[tuple[int, bytes]]:
        """Those that are not blank, with their numbers."""
        number, start = self.first_line, 0
        for line in _LINE.finditer(self.data):
            number, start = number + self.data.count(b"\n", start, line.start()), line.end()
            yield number, line[0]

    def place(self, row: int) -> str:
        return f"{self.where} {next(islice(self.lines(), row, None))[0]}"

    def objects(self) -> Iterator[dict[str, Any]]:
        for number, line in self.lines():
            try:
                record = _decode(line)
            except TooDeepError:
                raise DataError(
                    f"{self.where} {number}: the JSON is nested more than {MAX_JSON_DEPTH} "
                    "deep, which is the limit. Flatten the record, or drop its deep field."
                ) from None
            except ValueError:
                record = None
            if not isinstance(record, dict):
                raise DataError(
                    f"{self.where} {number}: {line.decode().strip()[:60]!r} is not one whole "
                    "JSON object. The file is truncated, or is neither an array of objects nor "
                    "JSON Lines (one object a line)."
                )
            yield record


def _decode(line: bytes) -> Any:
    record = parse_json(line)
    if not _HALF_EMOJI.search(line):
        return record
    # polars holds only whole characters, so half of one becomes a question mark.
    return parse_json(json.dumps(record, ensure_ascii=False).encode(errors="replace"))
