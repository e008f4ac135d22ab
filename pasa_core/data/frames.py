"""The core's view of a polars frame from the file readers."""

import copy

import numpy as np
import polars as pl

from pasa_core.data.columns import Labels, Numbers, ValueColumns, labels_of


class FrameColumns:
    """Each column is converted once, and then shared by every part of the frame."""

    def __init__(self, frame: pl.DataFrame) -> None:
        self.size = frame.height
        self._frame, self._rows = frame, slice(0, frame.height)
        self._numbers: dict[str, Numbers] = {}
        self._labels: dict[str, Labels] = {}

    def part(self, start: int, most: int) -> "FrameColumns":
        other = copy.copy(self)
        other.size = min(most, self.size - start)
        other._rows = slice(start, start + other.size)
        return other

    def numbers(self, name: str) -> Numbers:
        if name not in self._numbers:
            self._numbers[name] = _numbers(self._frame.get_column(name))
        values, faults = self._numbers[name]
        return Numbers(values[self._rows], None if faults is None else faults[self._rows])

    def labels(self, name: str) -> Labels:
        if name not in self._labels:
            self._labels[name] = _labels(self._frame.get_column(name))
        codes, levels, faults = self._labels[name]
        return Labels(codes[self._rows], levels, None if faults is None else faults[self._rows])


def _numbers(series: pl.Series) -> Numbers:
    if series.dtype == pl.Float64:
        return Numbers(series.to_numpy())
    if series.dtype.is_numeric() or series.dtype == pl.Boolean:
        return Numbers(series.cast(pl.Float64).to_numpy())
    return ValueColumns(len(series), lambda _: series.to_list()).numbers(series.name)


def _labels(series: pl.Series) -> Labels:
    if series.dtype.is_integer() and len(series) and not series.has_nulls():
        values = series.to_numpy()
        low, high = values.min(), values.max()
        if int(high) - int(low) < 64:
            codes = (values - low).astype(np.int32)
            seen = np.bincount(codes) > 0
            distinct = [int(low) + code for code in np.flatnonzero(seen).tolist()]
            return labels_of((np.cumsum(seen) - 1).astype(np.int32).take(codes), distinct)
    is_float = series.dtype.is_float()
    if series.dtype not in (pl.Categorical, pl.Enum):
        series = (series.fill_nan(None) if is_float else series).cast(pl.String)
    names = series.unique().drop_nulls().cast(pl.String)
    places = series.cast(pl.Enum(names)).to_physical().cast(pl.Int32)
    raw: list[object] = [float(name) if is_float else name for name in names]
    if series.has_nulls():
        return labels_of(places.fill_null(len(raw)).to_numpy(), [*raw, None])
    return labels_of(places.to_numpy(), raw)
