"""Stata, SPSS and SAS files, whose numbers may stand for labels or for kinds of missing."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from pasa_core.data.levels import level_name
from pasa_core.errors import DataError
from pasa_core.files.excerpt import BATCH_ROWS, Excerpt
from pasa_core.files.extras import optional
from pasa_core.files.fields.markers import Markers
from pasa_core.files.options import ReadOptions
from pasa_core.files.storage.data_file import DataFile, temporary_copy
from pasa_core.files.typed.parquet import LazyReader

_Labels = dict[Any, str]


class LabelledReader(LazyReader):
    """A column whose every value has a label is a factor, in the order of its codes.

    With only some labels, as on the ends of a scale, it keeps its values. The library turns the
    codes that the file declares as missing into nulls.
    """

    _fault = "is truncated or damaged"

    def __init__(
        self, file: DataFile, kind: str, options: ReadOptions, notes: list[str], cleanup: ExitStack
    ) -> None:
        library = optional("polars_readstat", "stat", file.label)
        self.label, content = file.label, file.local_path(cleanup)
        if kind == "xpt" and content.stat().st_size % 80:  # It has no count of its rows.
            raise DataError(f"{file.label} is truncated: it ends within a record of 80 bytes.")
        with temporary_copy(file.label, cleanup) as path:  # The library goes by the suffix.
            (path := path.with_suffix(f".{kind}")).symlink_to(content)
        catalog = _catalog(file.path) if kind == "sas7bdat" else None
        with self._explained():
            self._scan = library.ScanReadstat(path, preserve_order=True, batch_size=BATCH_ROWS)
            self._declared = _declared_labels(self._scan.metadata_df)
            if catalog:
                self._declared |= library.ScanReadstat(path, catalog=catalog).catalog_labels or {}
            query = self._scan.df
        super().__init__(query, file.label, file.size, Markers(options), notes)
        self._labels = cache(self._find_labels)

    def stored_dtype(self, column: str) -> pl.DataType:
        labels = self._labels(self.routes[column][0])
        return pl.Enum(labels.values()) if labels else super().stored_dtype(column)

    def frames(self, keys: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        labels = {key: self._labels(key) for key in keys}
        total, rows = self._scan.metadata.get("row_count"), 0
        for frame, _ in super().frames(keys):
            rows += frame.height
            columns = [self._labelled(column, labels[column.name]) for column in frame]
            yield pl.DataFrame(columns), min(rows / total, 1.0) if total else 0.0
        if total and rows < total:
            raise DataError(f"{self.label} is truncated: it has {rows:,} of its {total:,} rows.")

    def as_number(self, values: pl.Series, excerpt: Excerpt) -> pl.Series:
        """Arithmetic on a labelled column is on its codes."""
        if labels := self._labels(self.routes[values.name][0]):
            values = values.cast(pl.String).replace_strict([*labels.values()], [*labels])
        return super().as_number(values, excerpt)

    def _labelled(self, values: pl.Series, labels: _Labels) -> pl.Series:
        if not labels:
            return values
        return self._codes(values).replace_strict(labels, return_dtype=pl.Enum(labels.values()))

    def _codes(self, values: pl.Series) -> pl.Series:
        if values.dtype == pl.String:
            return self.missing.from_text(values)
        return self.missing.from_numbers(values).cast(pl.Float64).fill_nan(None)

    def _find_labels(self, key: str) -> _Labels:
        dtype = self._query.collect_schema()[key] if key in self._declared else pl.Null()
        if not dtype.is_numeric() and dtype != pl.String:
            return {}
        labels = _by_code(self._declared[key], dtype.is_numeric())
        for frame, _ in super().frames([key]):
            if unlabelled := set(self._codes(frame.to_series()).unique()) - {None, *labels}:
                self.notes.append(
                    f"{self.label}: {key!r} is read as it is stored, since {min(unlabelled)} has "
                    "no value label. If a labelled value means missing, pass it to --na."
                )
                return {}
        return labels

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except DataError:
            raise
        except BaseException as error:
            # The library has no class of error, and its panics are no Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            reason = str(error).partition("\n")[0]
            raise DataError(f"{self.label} {self._fault} ({reason}).") from None


def _declared_labels(variables: pl.DataFrame) -> dict[str, _Labels]:
    rows = variables.select("name", "value_label_codes", "value_label_labels").iter_rows()
    return {name: dict(zip(codes, labels, strict=True)) for name, codes, labels in rows if codes}


def _by_code(declared: _Labels, is_numeric: bool) -> _Labels:
    """In order. Two codes with one label stay two levels."""
    codes = pl.Series(list(map(str, declared)))
    codes = codes.cast(pl.Float64, strict=False).fill_nan(None) if is_numeric else codes
    pairs = zip(codes, map(str.strip, declared.values()), strict=True)
    labels = dict(sorted((code, label) for code, label in pairs if code is not None))
    uses = Counter(labels.values())
    return {
        code: label if label and uses[label] == 1 else f"{label} ({level_name(code)})".strip()
        for code, label in labels.items()
    }


def _catalog(path: Path | None) -> Path | None:
    """SAS keeps labels in a file of their own, beside the data."""
    names = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if path else []
    return next(filter(Path.is_file, names), None)
