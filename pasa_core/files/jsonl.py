"""JSON Lines files. A nested field is a column with a dotted name."""

import json
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.chunk import Chunk
from pasa_core.files.decoding import TextFile
from pasa_core.files.json_block import JsonBlock
from pasa_core.files.json_records import json_records
from pasa_core.files.missing import Missing
from pasa_core.files.names import fold, matches
from pasa_core.files.nesting import Route, dotted, nested_schema, pick, record_routes
from pasa_core.files.options import ReadOptions
from pasa_core.files.pipeline import parse_ahead
from pasa_core.files.source import Source

_HEAD_RECORDS = 1000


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
        return parse_ahead(partial(_chunk, routes, numeric), self._blocks())

    def records(self) -> Iterator[tuple[pl.DataFrame, float]]:
        for block in self._blocks():
            for frame in json_records(block, self.missing):
                yield frame, block.done

    def _learn(self, records: Iterator[dict[str, Any]]) -> None:
        for record in records:
            self._routes.update(dict.fromkeys(record_routes(record)))
        self.names[:] = map(dotted, self._routes)

    def _blocks(self) -> Iterator[JsonBlock]:
        line = 1
        for data, done in self._text.blocks():
            while line <= self._skipped and data:
                data, line = data[data.index(b"\n") + 1 :], line + 1
            if data and not data.isspace():
                yield JsonBlock(data, self.label, line, done)
            line += data.count(b"\n")


def _chunk(routes: dict[str, Route], numeric: Collection[str], block: JsonBlock) -> Chunk:
    frame = _parse(block, routes, numeric)
    if frame is None and numeric:
        frame = _parse(block, routes, ())
    if frame is None:
        frame = _parse_slowly(block, routes)
    for column in frame.select(pl.col(pl.String)):
        # polars spells a list or an object as text, which only the line itself tells from a string.
        if column.str.starts_with('{"').any() or column.str.starts_with("[").any():
            _refuse_nested(block, column.name, routes[column.name])
    return Chunk(frame, block.place, block.done)


def _parse(
    block: JsonBlock, routes: dict[str, Route], numeric: Collection[str]
) -> pl.DataFrame | None:
    dtypes = {r: pl.Float64() if name in numeric else pl.String() for name, r in routes.items()}
    try:
        frame = pl.read_ndjson(block.data, schema=nested_schema(dtypes))
        return pl.DataFrame([pick(frame, route) for route in routes.values()])
    except pl.exceptions.PolarsError:
        return None


def _parse_slowly(block: JsonBlock, routes: dict[str, Route]) -> pl.DataFrame:
    records = list(block.objects())
    columns = {name: [_spell(_follow(r, route)) for r in records] for name, route in routes.items()}
    return pl.DataFrame(columns, schema=dict.fromkeys(routes, pl.String))


def _follow(value: Any, route: Route) -> Any:
    for key in route:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _spell(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)


def _refuse_nested(block: JsonBlock, name: str, route: Route) -> None:
    for row, record in enumerate(block.objects()):
        if isinstance(_follow(record, route), dict | list):
            raise DataError(
                f"{block.place(row)}: {name!r} holds a list or an object, and a model needs one "
                f"value. A field of an object has a dotted name, such as {name}.field."
            )
