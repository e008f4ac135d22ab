"""Choosing the reader for a file, by its content."""

import re
from contextlib import ExitStack

from pasa_core.errors import DataError, EmptyFileError
from pasa_core.files.delimited.csv_reader import CsvReader
from pasa_core.files.json_lines.json_chunks import array_as_lines
from pasa_core.files.json_lines.json_reader import JsonReader
from pasa_core.files.options import ReadOptions
from pasa_core.files.reader import TableReader
from pasa_core.files.statistical.labelled import LabelledReader
from pasa_core.files.storage.data_file import DataFile
from pasa_core.files.storage.text_file import TextFile, wide_encoding
from pasa_core.files.typed.arrow import open_arrow_file, open_parquet_with_pyarrow
from pasa_core.files.typed.parquet import ParquetReader
from pasa_core.files.workbooks.sheets import open_sheet

_MAGIC = {
    "parquet": rb"PAR1\x15",
    "arrow": rb"ARROW1|\xff\xff\xff\xff",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00",
    "sav": rb"\$FL[23]@",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
}
_UNSUPPORTED = {
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"FEA1": "a Feather file of version 1",
    rb"SQLite format": "an SQLite database",
    rb"%PDF-": "a PDF",
    rb"(?s).{257}ustar[\0 ]": "a tar archive, to be unpacked first",
    rb"(?i)\s*<(\?xml|!doctype|html)": "an XML or HTML file",
}
_SUPPORTED = "PASA reads CSV, TSV, JSON, Parquet, Arrow, Excel, Stata, SPSS and SAS files."
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_UNKNOWN_TO_POLARS = re.compile(r"could not import from|Int256|time zone")
_JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*["}]')
_JSON_NAME = re.compile(r"(?i)\.(jsonl|ndjson|json)(\.(gz|bz2|xz|zstd?))?$")


def open_file(
    file: DataFile, options: ReadOptions, notes: list[str], cleanup: ExitStack
) -> TableReader:
    """Open a file with the reader of its format, which its first bytes usually tell."""
    head = file.head()
    if not head:
        raise EmptyFileError(f"{file.label} is empty.")
    file_format = next((name for name, magic in _MAGIC.items() if re.match(magic, head)), None)
    if options.format == "parquet" or file_format == "parquet" or _named_parquet(file, options):
        return _open_parquet(file.plain(cleanup), options, notes)
    if file_format == "arrow":
        return open_arrow_file(file.plain(cleanup), options, notes)
    if file_format == "workbook":
        return open_sheet(file, options, notes, cleanup)
    if file_format:
        return LabelledReader(file, file_format, options, notes, cleanup)
    _refuse_unsupported(head, file.label, options)
    return _open_text(file, options, notes)


def _named_parquet(file: DataFile, options: ReadOptions) -> bool:
    return options.format is None and file.label.lower().endswith(".parquet")


def _open_parquet(file: DataFile, options: ReadOptions, notes: list[str]) -> TableReader:
    """Open Parquet with polars, unless it is remote or has a type that only pyarrow knows."""
    if file.path is not None:
        try:
            return ParquetReader(file.path, file.label, options, notes)
        except DataError as error:
            if not _UNKNOWN_TO_POLARS.search(str(error).removeprefix(file.label)):
                raise
    return open_parquet_with_pyarrow(file, options, notes)


def _open_text(file: DataFile, options: ReadOptions, notes: list[str]) -> TableReader:
    """Open a text file as JSON or as delimited text."""
    text = TextFile(file, options.encoding, notes)
    start = text.start()
    looks_like_json = _JSON_NAME.search(file.label) or _JSON_START.match(start)
    if options.format != "jsonl" and (options.format or not looks_like_json):
        return CsvReader(text, file.size, options, notes)
    if start.lstrip().startswith(b"[") and not options.skip_rows:
        text = TextFile(file, options.encoding, notes, array_as_lines, "record")
    return JsonReader(text, file.size, options, notes)


def _refuse_unsupported(head: bytes, label: str, options: ReadOptions) -> None:
    for magic, what in _UNSUPPORTED.items():
        if re.match(magic, head):
            raise DataError(f"{label} is {what}. {_SUPPORTED}")
    is_binary = len(_CONTROL.findall(head)) > len(head) / 20
    if is_binary and not (options.encoding or options.delimiter or wide_encoding(head)):
        raise DataError(f"{label} is a binary file of an unknown kind. {_SUPPORTED}")
