"""Readers whose columns carry their own types."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial

import polars as pl

from pasa_core.files.excerpt import Excerpt
from pasa_core.files.fields.kinds import Tally
from pasa_core.files.fields.markers import Markers
from pasa_core.files.fields.nesting import Route, dotted, pick
from pasa_core.files.options import Kind
from pasa_core.files.reader import Reader


class TypedReader(Reader):
    def __init__(self, label: str, routes: Sequence[Route], size: int, missing: Markers) -> None:
        super().__init__(label, [dotted(route) for route in routes], size, missing)
        self.routes: Mapping[str, Route] = dict(zip(self.names, routes, strict=True))

    @abstractmethod
    def dtype(self, column: str) -> pl.DataType:
        """The type of a column or nested field."""

    @abstractmethod
    def frames(self, keys: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        """Whole top-level columns by the batch, with the share read."""

    def kinds(self, columns: Sequence[str]) -> dict[str, Kind | None]:
        strings = [column for column in columns if self.dtype(column) == pl.String]
        kinds = {column: _kind_of_type(self.dtype(column)) for column in columns}
        # The type says text, so the first batch is enough to see numbers saved as text.
        first = next(self.excerpts(strings), None) if strings else None
        for column in first.frame if first else ():
            kinds[column.name] = _kind_of_strings(column, self.missing)
        return kinds

    def excerpts(self, columns: Sequence[str], numeric: Collection[str] = ()) -> Iterator[Excerpt]:
        start = 1
        for frame, done in self.frames(self._keys(columns)):
            fields = [pick(frame, self.routes[name]) for name in columns]
            yield Excerpt(pl.DataFrame(fields), partial(self._place, start), done)
            start += frame.height

    def records(self) -> Iterator[tuple[pl.DataFrame, float]]:
        for frame, done in self.frames(self._keys([self.resolve(name) for name in self.names])):
            excerpt = Excerpt(frame, partial(self._place, 1), done)
            yield (
                pl.DataFrame([self._natural(c, excerpt).alias(c.name.strip()) for c in frame]),
                done,
            )

    def _natural(self, values: pl.Series, excerpt: Excerpt) -> pl.Series:
        if isinstance(values.dtype, pl.Struct):
            fields = pl.DataFrame([self._natural(f, excerpt) for f in values.struct.unnest()])
            rebuilt = pl.when(values.is_not_null()).then(fields.to_struct())
            return pl.select(rebuilt.alias(values.name)).to_series()
        if values.dtype == pl.Binary:
            return values.bin.encode("base64")
        if isinstance(values.dtype, pl.Decimal) and values.dtype.scale:
            values = values.cast(pl.Float64)
        if values.dtype.is_nested():
            return values
        values = self.as_text(self._flat(values), excerpt)
        # JSON has no infinity, and polars would write it as null.
        has_infinity = values.dtype.is_float() and values.is_infinite().any()
        return values.cast(pl.String) if has_infinity else values

    def _keys(self, columns: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(self.routes[column][0] for column in columns))

    def _place(self, start: int, row: int) -> str:
        return f"{self.label}, row {start + row}"


def _kind_of_type(dtype: pl.DataType) -> Kind | None:
    if dtype == pl.Null:
        return None
    if dtype == pl.Boolean:
        return "boolean"
    # As text, dates would silently make a huge factor. As numbers, they are refused by name.
    return "number" if dtype.is_numeric() or dtype.is_temporal() else "text"


def _kind_of_strings(text: pl.Series, missing: Markers) -> Kind:
    """Strings that all look like numbers are codes. With a stray word they are failed numbers."""
    tally = Tally(missing)
    tally.add(text.gather_every(len(text) // 2000 + 1))
    if tally.kind == "number" and not tally.words:
        return "text"
    return tally.kind or "text"
