"""The variables and rows of a Stata, SPSS or SAS file, read by the batch through pyreadstat.

pyreadstat gives plain lists, so pandas is not needed. It turns the codes that a file declares as
missing into None, and leaves out the rows that SAS has marked as deleted.
"""

import codecs
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any

import polars as pl

from pasa_core.errors import DataError
from pasa_core.files.extras import optional
from pasa_core.files.options import ReadOptions
from pasa_core.files.statistical.dates import format_name
from pasa_core.files.statistical.transport import choose_dataset
from pasa_core.files.storage.data_file import DataFile

Code = float | str

_FUNCTIONS = {
    "dta": "read_dta",
    "sav": "read_sav",
    "sas7bdat": "read_sas7bdat",
    "xpt": "read_xport",
}
_DTYPES: dict[str, pl.DataType] = {
    **dict.fromkeys(("int8", "int16", "int32"), pl.Int64()),
    "float": pl.Float32(),
    "double": pl.Float64(),
    "string": pl.String(),
}
# Each value is a Python object of 32 bytes or more while its batch is read. Batches are still
# long, since in a compressed file each one costs a walk over the rows before it.
_VALUES_A_BATCH = 1 << 20
# These formats name no encoding, or are often written in another than the one that they imply.
# Their text is fetched as Latin-1, which keeps every byte, and each value is then decoded.
_WITHOUT_ENCODING = ("dta", "xpt")


@dataclass(frozen=True)
class StoredVariable:
    """A variable as the file declares it."""

    stored_name: str  # as pyreadstat knows it
    dtype: pl.DataType
    display_format: str
    value_labels: dict[Code, str]


class StatisticalDataset:
    """One open file. `file_format` is its usual suffix: dta, sav, sas7bdat or xpt."""

    def __init__(
        self, file: DataFile, file_format: str, options: ReadOptions, cleanup: ExitStack
    ) -> None:
        self.file_format = file_format
        self._library = optional("pyreadstat", "stat", file.label)
        self._label = file.label
        self._path = file.local_path(cleanup)
        self._decodes_values = file_format in _WITHOUT_ENCODING and not options.encoding
        encoding = "latin-1" if self._decodes_values else options.encoding
        self._encoding = codecs.lookup(encoding).name.upper() if encoding else None
        self._transport = None
        if file_format == "xpt":
            self._transport = choose_dataset(self._path, file.label, options.sheet)

        source = BytesIO(self._transport.headers()) if self._transport else self._path
        _, metadata = self._read(source, metadataonly=True)
        if not metadata.column_names:
            raise DataError(f"{file.label} has no variables.")
        self.row_count: int | None = metadata.number_rows
        self._row_bytes: int = sum(metadata.variable_storage_width.values())
        catalog = self._catalog_beside(file.path) if file_format == "sas7bdat" else {}
        self.variables = {
            self._decoded(name): self._variable(name, metadata, catalog)
            for name in metadata.column_names
        }

    def frames(self, names: Sequence[str]) -> Iterator[tuple[pl.DataFrame, float]]:
        """The named variables as they are stored, with the share of the rows read."""
        most_rows = max(_VALUES_A_BATCH // len(names), 1)
        if self._transport:
            for batch, done in self._transport.batches(max(self._row_bytes, 1), most_rows):
                yield self._frame(batch, names), done
            return
        rows = 0
        while rows != self.row_count:
            frame = self._frame(self._path, names, row_offset=rows, row_limit=most_rows)
            rows += frame.height
            yield frame, min(rows / self.row_count, 1.0) if self.row_count else 0.0
            if frame.height < most_rows:
                break
        if self.row_count and rows < self.row_count:
            raise DataError(
                f"{self._label} is truncated: it has {rows:,} of its {self.row_count:,} rows. "
                "Copy or export it again."
            )

    def _frame(self, source: Path | BytesIO, names: Sequence[str], **rows: int) -> pl.DataFrame:
        variables = {name: self.variables[name] for name in names}
        wanted = [variable.stored_name for variable in variables.values()]
        values, _ = self._read(source, usecols=wanted, **rows)
        columns = [
            pl.Series(name, values[variable.stored_name], variable.dtype)
            for name, variable in variables.items()
        ]
        return pl.DataFrame(list(map(self._decoded_column, columns)))

    def _read(self, source: Path | BytesIO, **settings: object) -> tuple[Any, Any]:
        read = getattr(self._library, _FUNCTIONS[self.file_format])
        with self._explained(self._label):
            values, metadata = read(
                source,
                output_format="dict",
                disable_datetime_conversion=True,
                encoding=self._encoding,
                **settings,
            )
        return values, metadata

    def _variable(
        self, name: str, metadata: Any, catalog: dict[str, dict[Code, str]]
    ) -> StoredVariable:
        dtype = _DTYPES[metadata.readstat_variable_types[name]]
        display_format = metadata.original_variable_types[name] or ""
        declared = metadata.variable_value_labels.get(name)
        declared = declared or catalog.get(format_name(display_format), {})
        # In a numeric variable, a letter is the code of one kind of missing value.
        labels = {
            self._decoded(code) if isinstance(code, str) else float(code): self._decoded(label)
            for code, label in declared.items()
            if isinstance(code, str) == (dtype == pl.String) and code == code
        }
        return StoredVariable(name, dtype, display_format, labels)

    def _catalog_beside(self, path: Path | None) -> dict[str, dict[Code, str]]:
        """The value labels of each SAS format, from the catalog file beside the data, if any."""
        places = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")] if path else []
        catalog = next(filter(Path.is_file, places), None)
        if catalog is None:
            return {}
        with self._explained(str(catalog)):
            _, metadata = self._library.read_sas7bcat(catalog, self._encoding, output_format="dict")
        return {name.upper(): labels for name, labels in metadata.value_labels.items()}

    def _decoded_column(self, values: pl.Series) -> pl.Series:
        if values.dtype != pl.String or not self._decodes_values:
            return values
        accented = values.filter(values.str.contains(r"[^\x00-\x7f]")).unique().to_list()
        return values.replace(accented, list(map(self._decoded, accented))) if accented else values

    def _decoded(self, text: str) -> str:
        """Text that was fetched as Latin-1, as the UTF-8 or Windows-1252 that it really is."""
        if self._decodes_values:
            for encoding in ("utf-8", "cp1252"):
                with suppress(UnicodeError):
                    return text.encode("latin-1").decode(encoding)
        return text

    @contextmanager
    def _explained(self, label: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A damaged file can raise nearly anything in the library.
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise DataError(
                    f"{label} has text that cannot be decoded ({error}). Name its encoding with "
                    "--encoding, such as cp1252 or utf-8."
                ) from None
            raise DataError(
                f"{label} is truncated or damaged ({error}). Copy or export it again."
            ) from None
