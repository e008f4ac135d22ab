"""What names say: which files of a folder are data, and which columns its subfolders give."""

import re
from collections.abc import Sequence

from pasa_core.errors import DataError

_DATA_SUFFIX = re.compile(
    r"(?i)\.(csv|tsv|tab|json|jsonl|ndjson|parquet|parq|pq|arrows?|feather|ipc|xls[xmb]?|ods"
    r"|dta|z?sav|sas7bdat|xpt|gz|bz2|xz|zstd?|zip)$"
)
# Documents, scripts, settings, and copies that are old or unfinished.
_DOCUMENT = re.compile(
    r"(?i)^(readme|licen[cs]e)\b|~$|\.(md|pdf|png|jpe?g|html|docx?|pptx?|log|sas7bcat"
    r"|py|ipynb|r|rmd|do|sas|sps|sh|ini|toml|ya?ml|lnk|bak|tmp|crdownload)$"
)
_MARKER = re.compile(
    r"(^|/)(_SUCCESS|_temporary|(_common|_spark)?_metadata|_(committed|started)_\w+|~\$[^/]*"
    r"|_spark_metadata/[^/]*|(?i:desktop\.ini|thumbs\.db)|Icon\r)$"
    r"|\.crc$|_\$folder\$$"
)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def has_data_suffix(name: str) -> bool:
    return _DATA_SUFFIX.search(name) is not None


def is_marker(path: str) -> bool:
    """Whether a file is a program's own, as _SUCCESS, desktop.ini and Excel's lock file are."""
    return _MARKER.search(path) is not None


def table_files(names: Sequence[str], label: str, notes: list[str]) -> list[str]:
    """The data among all the files under a folder, which are named from it, with slashes."""
    if any(re.search(r"(^|/)_temporary/", name) for name in names):
        notes.append(
            f"{label} has a _temporary folder: its writer may not have finished. "
            "Rows may be missing, so check that the job has ended."
        )
    shown = sorted(name for name in names if not _is_hidden(name) and not is_marker(name))
    others = [name for name in shown if _DOCUMENT.search(name.rpartition("/")[2])]
    if others:
        notes.append(f"{label}: passed over {listed(others)}, as not data.")
    if len(others) == len(shown):
        raise DataError(f"{label} is a folder with no data files.")
    return sorted(set(shown) - set(others))


def listed(names: Sequence[str]) -> str:
    """The first three names and the number of the others, for a message."""
    shown = ", ".join(names[:3])
    return f"{shown} and {len(names) - 3:,} more" if len(names) > 3 else shown


def folder_keys(path: str) -> dict[str, str | None]:
    """The value that each key=value folder on a file's path gives its rows."""
    folders = (folder.partition("=") for folder in re.split(r"[/\\]", path)[:-1])
    return {
        unescaped(key): None if value == _HIVE_NULL else unescaped(value)
        for key, equals, value in folders
        if key and equals
    }


def unescaped(text: str) -> str:
    """The text with its %XX escapes decoded, as Hive and Spark write them in paths."""
    raw = text.encode(errors="surrogateescape")
    plain = re.sub(rb"%([0-9a-fA-F]{2})", lambda found: bytes([int(found[1], 16)]), raw)
    return plain.decode(errors="backslashreplace")


def _is_hidden(name: str) -> bool:
    """Whether Spark would pass over a path. A key=value folder may start with an underscore."""
    return any(re.match(r"\.|_[^=]*$", step) for step in name.split("/"))
