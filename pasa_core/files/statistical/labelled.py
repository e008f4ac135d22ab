"""The reader of Stata, SPSS and SAS files, whose numbers may stand for labels or for dates."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack

import polars as pl

from pasa_core.data.levels import level_name
from pasa_core.files.fields.markers import Markers, tidied
from pasa_core.files.options import ReadOptions
from pasa_core.files.raw_batch import BATCH_ROWS, RawBatch
from pasa_core.files.statistical.dataset import Code, StatisticalDataset
from pasa_core.files.statistical.dates import converted, date_conversion, time_conversion
from pasa_core.files.storage.data_file import DataFile
from pasa_core.files.storage.file_names import listed
from pasa_core.files.typed.typed_reader import TypedReader


class LabelledReader(TypedReader):
    """Reads a file of Stata, SPSS or SAS.

    A column whose every value has a label is a factor, in the order of its codes. With only some
    labels, as on the ends of a scale, it keeps its values.
    """

    may_have_labels = True

    def __init__(
        self,
        file: DataFile,
        file_format: str,
        options: ReadOptions,
        notes: list[str],
        cleanup: ExitStack,
    ) -> None:
        self._dataset = StatisticalDataset(file, file_format, options, cleanup)
        self._variables = self._dataset.variables
        self._levels: dict[str, dict[Code, str]] = {}  # for each variable that has been judged
        routes = [(name,) for name in self._variables]
        super().__init__(file.label, routes, file.size, Markers(options), notes)
        self.is_empty = self._dataset.row_count == 0

    def stored_dtype(self, column: str) -> pl.DataType:
        name = self.routes[column][0]
        return self._interpreted(pl.Series(name, dtype=self._variables[name].dtype)).dtype

    def judge_labels(self, columns: Sequence[str]) -> None:
        self._judge(self.keys_of(columns))

    def value_labels(self, column: str) -> dict[Code, str]:
        return self._levels_of(self.routes[column][0])

    def read_as_codes(self, column: str) -> None:
        self._levels[self.routes[column][0]] = {}

    def frames(self, keys: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        self._judge(keys)
        for stored, done in self._dataset.frames(keys):
            for frame in stored.iter_slices(BATCH_ROWS):
                yield pl.DataFrame(list(map(self._interpreted, frame))), done

    def as_number(self, values: pl.Series, raw: RawBatch) -> pl.Series:
        """Arithmetic on a labelled column is on its codes."""
        if levels := self.value_labels(values.name):
            values = values.cast(pl.String).replace_strict([*levels.values()], [*levels])
        return super().as_number(values, raw)

    def as_time(self, values: pl.Series, raw: RawBatch) -> pl.Series:
        values = super().as_time(values, raw)
        display_format = self._variables[self.routes[values.name][0]].display_format
        conversion = time_conversion(self._dataset.file_format, display_format)
        return converted(values, conversion) if conversion and values.dtype.is_numeric() else values

    def _interpreted(self, stored: pl.Series) -> pl.Series:
        """A variable's values as labels or as dates, where they stand for those."""
        if levels := self._levels_of(stored.name):
            codes = self._codes(stored)
            return codes.replace_strict(levels, default=None, return_dtype=pl.Enum(levels.values()))
        values = self._without_missing_labels(stored)
        display_format = self._variables[stored.name].display_format
        conversion = date_conversion(self._dataset.file_format, display_format)
        if conversion and values.dtype.is_numeric():
            return converted(self.missing.from_numbers(values), conversion)
        return values

    def _codes(self, stored: pl.Series) -> pl.Series:
        """The values as the keys of their labels, with null for all that mean missing."""
        values = self._without_missing_labels(stored)
        if values.dtype == pl.String:
            return self.missing.from_text(values)
        return self.missing.from_numbers(values).cast(pl.Float64).fill_nan(None)

    def _without_missing_labels(self, stored: pl.Series) -> pl.Series:
        """The values, but for those whose label was passed to --na."""
        labels = self._variables[stored.name].value_labels
        codes = [code for code, label in labels.items() if label.strip() in self.missing.given]
        if not codes:
            return stored
        keys = stored if stored.dtype == pl.String else stored.cast(pl.Float64)
        return stored.set(keys.is_in(codes), None)

    def _levels_of(self, name: str) -> dict[Code, str]:
        """The level of each code, or nothing if the variable is not read as a factor."""
        self._judge([name])
        return self._levels[name]

    def _judge(self, names: Sequence[str]) -> None:
        """Find out, in one pass, which of these variables have a label for every value."""
        fresh = {
            name: _distinct_levels(self._variables[name].value_labels)
            for name in names
            if name not in self._levels
        }
        labelled = [name for name, levels in fresh.items() if levels]
        for frame, _ in self._dataset.frames(labelled) if labelled else ():
            for name in filter(fresh.get, labelled):
                unlabelled = set(self._codes(frame[name]).drop_nulls().unique()) - set(fresh[name])
                if unlabelled:
                    self._note_unlabelled(name, min(unlabelled), fresh[name])
                    fresh[name] = {}
            if not any(fresh.values()):
                break
        self._levels |= fresh

    def _note_unlabelled(self, name: str, example: Code, levels: dict[Code, str]) -> None:
        shown = listed([f"{level_name(code)} is {label!r}" for code, label in levels.items()])
        self.notes.append(
            f"{self.label}: {name!r} is read as it is stored, since {level_name(example)} has no "
            f"value label. If a labelled value means missing ({shown}), pass it to --na."
        )


def _distinct_levels(labels: dict[Code, str]) -> dict[Code, str]:
    """Each code's level, in the order of the codes. Two codes with one label stay two levels."""
    codes = sorted(labels)
    texts = tidied(pl.Series([labels[code] for code in codes], dtype=pl.String)).to_list()
    uses = Counter(texts)
    return {
        code: text if text and uses[text] == 1 else f"{text} ({level_name(code)})".strip()
        for code, text in zip(codes, texts, strict=True)
    }
