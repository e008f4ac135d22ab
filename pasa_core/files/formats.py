"""Choosing the reader for a file, by its content."""

import re
from contextlib import ExitStack

from pasa_core.errors import DataError
from pasa_core.files.delimited.csv_reader import CsvReader
from pasa_core.files.json_lines.json_reader import JsonReader
from pasa_core.files.options import ReadOptions
from pasa_core.files.reader import Reader
from pasa_core.files.storage.locations import DataFile
from pasa_core.files.storage.text_file import TextFile, wide_encoding
from pasa_core.files.typed.parquet import ParquetReader

_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an Excel file",
    rb"BZh\d1AY": "compressed with bzip2",
    rb"\xfd7zXZ": "compressed with xz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    rb"ARROW1": "an Arrow or Feather file",
    rb"Obj\x01": "an Avro file",
    rb"SQLite format": "an SQLite database",
    rb"%PDF-": "a PDF",
    rb"(?i)\s*<(\?xml|!doctype|html|stata_dta)": "an XML, HTML or Stata file",
}
_SUPPORTED = "PASA reads CSV, TSV, JSON Lines and Parquet, plain, gzipped or zipped."
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*["}]')


def open_file(file: DataFile, options: ReadOptions, notes: list[str], cleanup: ExitStack) -> Reader:
    """The reader that reads `file`."""
    head = file.head()
    if not head:
        raise DataError(f"{file.label} is empty.")
    if options.format == "parquet" or head.startswith(b"PAR1\x15") or _named_parquet(file, options):
        return ParquetReader(file.uncompressed(cleanup), file.label, options, notes)
    _refuse_unsupported(head, file.label, options)
    text = TextFile(file, options.encoding, notes)
    size = file.path.stat().st_size
    if options.format == "jsonl" or (options.format is None and _is_json(text)):
        return JsonReader(text, size, options, notes)
    return CsvReader(text, size, options, notes)


def _named_parquet(file: DataFile, options: ReadOptions) -> bool:
    return options.format is None and file.path.suffix.lower() == ".parquet"


def _is_json(text: TextFile) -> bool:
    named = text.label.lower().removesuffix(".gz").endswith((".jsonl", ".ndjson", ".json"))
    return named or bool(_JSON_START.match(next(text.passages(), (b"", 1.0))[0]))


def _refuse_unsupported(head: bytes, label: str, options: ReadOptions) -> None:
    for magic, what in _UNSUPPORTED.items():
        if re.match(magic, head):
            raise DataError(f"{label} is {what}. {_SUPPORTED}")
    is_binary = len(_CONTROL.findall(head)) > len(head) / 20
    if is_binary and not (options.encoding or options.delimiter or wide_encoding(head)):
        raise DataError(f"{label} is a binary file of an unknown kind. {_SUPPORTED}")
