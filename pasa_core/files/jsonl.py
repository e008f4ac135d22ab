"""JSON Lines files. A nested field is a column with a dotted name."""

import json
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import msgspec
import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.chunk import Chunk
from pasa_core.files.decoding import TextFile
from pasa_core.files.missing import Missing
from pasa_core.files.names import fold, matches
from pasa_core.files.nesting import Route, dotted, leaves, nested_schema, pick, record_routes
from pasa_core.files.options import ReadOptions
from pasa_core.files.source import Source

_HEAD_RECORDS = 1000


@dataclass(frozen=True)
class _Block:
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


class JsonLinesSource(Source):
    def __init__(self, text: TextFile, size: int, options: ReadOptions) -> None:
        super().__init__(text.label, [], size, Missing(options))
        self._text = text
        self._skipped = options.skip_rows or 0
        self._routes: dict[Route, None] = {}
        first = next(self._blocks(), None)
        if first is None:
            raise DataError(f"{self.label} is empty.")
        self._learn(islice(first.objects(), _HEAD_RECORDS))

    def resolve(self, name: str) -> str:
        if not matches(name, self.names):
            key = fold(name).rpartition(".")[2]
            for block in self._blocks():
                # Searching the bytes spares decoding a whole file for a misspelt name.
                if (
                    not key.isidentifier()
                    or not key.isascii()
                    or key.encode() in block.data.lower()
                ):
                    self._learn(block.objects())
                if matches(name, self.names):
                    break
        return super().resolve(name)

    def chunks(self, columns: Sequence[str], numeric: Collection[str] = ()) -> Iterator[Chunk]:
        routes = {dotted(route): route for route in self._routes if dotted(route) in columns}
        for block in self._blocks():
            frame = _parse(block, routes, numeric)
            if frame is None and numeric:
                frame = _parse(block, routes, ())
            if frame is None:
                frame = _parse_slowly(block, routes)
            for column in frame.select(pl.col(pl.String)):
                if column.str.contains(r'^\{"|^\[.*\]$').any():
                    _refuse_nested(block, column.name, routes[column.name])
            yield Chunk(frame, block.place, block.done)

    def records(self) -> Iterator[tuple[pl.DataFrame, float]]:
        for block in self._blocks():
            try:
                frame = pl.read_ndjson(block.data, infer_schema_length=None)
            except pl.exceptions.PolarsError:
                frame = None
            if frame is None or self._needs_tidying(frame):
                tidied = [self._tidy(record) for record in block.objects()]
                frame = self._reread(msgspec.json.Encoder().encode_lines(tidied), block)
            yield frame, block.done

    def _reread(self, data: bytes, block: _Block) -> pl.DataFrame:
        try:
            return pl.read_ndjson(data, infer_schema_length=None)
        except pl.exceptions.PolarsError as error:
            raise DataError(
                f"{self.label}: from line {block.first_line} on, a field changes shape from "
                f"record to record ({str(error).splitlines()[0]})."
            ) from None

    def _needs_tidying(self, frame: pl.DataFrame) -> bool:
        for route, dtype in leaves(frame.schema):
            values = frame.select(pick(route)).to_series()
            if dtype == pl.String and not self.missing.from_text(values).equals(values):
                return True
            if dtype.is_numeric() and not self.missing.from_numbers(values).equals(values):
                return True
        return False

    def _tidy(self, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: self._tidy(inner) for key, inner in value.items()}
        if isinstance(value, str):
            return None if value.strip() in self.missing.in_text else value.strip()
        if isinstance(value, float) and math.isinf(value):
            return str(value)
        return None if not isinstance(value, bool) and value in self.missing.numbers else value

    def _learn(self, records: Iterator[dict[str, Any]]) -> None:
        for record in records:
            self._routes.update(dict.fromkeys(record_routes(record)))
        self.names[:] = map(dotted, self._routes)

    def _blocks(self) -> Iterator[_Block]:
        line = 1
        for data, done in self._text.blocks():
            while line <= self._skipped and data:
                data, line = data[data.index(b"\n") + 1 :], line + 1
            if data and not data.isspace():
                yield _Block(data, self.label, line, done)
            line += data.count(b"\n")


def _decode(line: bytes) -> Any:
    try:
        return msgspec.json.decode(line)
    except (msgspec.DecodeError, RecursionError):
        try:
            return json.loads(line)  # takes the NaN and Infinity that Python writes
        except (ValueError, RecursionError):
            return None


def _parse(
    block: _Block, routes: dict[str, Route], numeric: Collection[str]
) -> pl.DataFrame | None:
    dtypes = {r: pl.Float64() if name in numeric else pl.String() for name, r in routes.items()}
    try:
        frame = pl.read_ndjson(block.data, schema=nested_schema(dtypes))
        return frame.select(pick(route).alias(name) for name, route in routes.items())
    except pl.exceptions.PolarsError:
        return None


def _parse_slowly(block: _Block, routes: dict[str, Route]) -> pl.DataFrame:
    records = list(block.objects())
    columns = {name: [_spell(_follow(r, route)) for r in records] for name, route in routes.items()}
    return pl.DataFrame(columns, schema=dict.fromkeys(routes, pl.String))


def _follow(value: Any, route: Route) -> Any:
    for key in route:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _spell(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)


def _refuse_nested(block: _Block, name: str, route: Route) -> None:
    for row, record in enumerate(block.objects()):
        if isinstance(_follow(record, route), dict | list):
            raise DataError(
                f"{block.place(row)}: {name!r} holds a list or an object, and a model needs one "
                f"value. A field of an object has a dotted name, such as {name}.field."
            )
