"""The core's view of a polars frame from the file readers."""

from typing import cast

import numpy as np
import polars as pl

from pasa_core.data.columns import Labels, Numbers, Texts, ValueColumns, labels_of


class FrameColumns:
    def __init__(self, frame: pl.DataFrame) -> None:
        self.size = frame.height
        self._frame = frame

    def numbers(self, name: str) -> Numbers:
        return _numbers(self._frame.get_column(name))

    def labels(self, name: str) -> Labels:
        return _labels(self._frame.get_column(name))

    def texts(self, name: str) -> Texts:
        return Texts.of(self.labels(name))


def _numbers(series: pl.Series) -> Numbers:
    dtype = series.dtype
    if isinstance(dtype, pl.Float64):
        return Numbers(series.to_numpy())
    if dtype.is_numeric() or dtype == pl.Boolean:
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
    if not isinstance(series.dtype, pl.Enum) or len(series.dtype.categories) > len(series):
        series = (series.fill_nan(None) if is_float else series).cast(pl.String)
        series = series.cast(pl.Enum(series.unique().drop_nulls()))
    names: list[str] = cast(pl.Enum, series.dtype).categories.to_list()
    raw: list[object] = [float(name) if is_float else name for name in names]
    places = series.to_physical()
    if series.has_nulls():
        return labels_of(places.cast(pl.Int32).fill_null(len(raw)).to_numpy(), [*raw, None])
    return labels_of(places.to_numpy(), raw)
