"""From paths, folders, globs, URLs and standard input to files."""

import glob
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO

from pasa_core.errors import DataError
from pasa_core.files.storage.data_file import DataFile, spool
from pasa_core.files.storage.file_names import is_marker, table_files
from pasa_core.files.storage.remote import locate_remote
from pasa_core.files.storage.table_logs import LocatedFile, refuse_logged_tables_within


def locate(location: str, notes: list[str], cleanup: ExitStack) -> list[LocatedFile]:
    """The files that a location stands for. `cleanup` removes any copies."""
    if location == "-":
        return [_piped(sys.stdin.buffer, "standard input", cleanup)]
    if "://" in location:
        return locate_remote(location, notes, cleanup)
    try:
        return [_rereadable(path, cleanup) for path in _expand(Path(location).expanduser(), notes)]
    except OSError as error:
        where = error.filename or location
        raise DataError(f"{where} cannot be read: {error.strerror or error}.") from None


def _expand(path: Path, notes: list[str]) -> list[Path]:
    """The files that a path, a folder or a glob stands for."""
    if path.exists():
        return _under(path, notes) if path.is_dir() else [path]
    # Path.glob takes no absolute pattern.
    paths = [Path(name) for name in sorted(glob.glob(str(path), recursive=True))]  # noqa: PTH207
    paths = [match for match in paths if not is_marker(match.as_posix())]
    paths = [match for match in paths if "_temporary" not in set(match.parts) - set(path.parts)]
    files = [match for match in paths if not match.is_dir()]
    folders = [match for match in paths if match.is_dir() and (not files or "=" in match.name)]
    files += [file for folder in folders for file in _under(folder, notes)]
    if not files:
        is_pattern = glob.escape(str(path)) != str(path)
        raise DataError(f"No file matches {path}." if is_pattern else f"{path} does not exist.")
    return list(dict.fromkeys(files))


def _under(folder: Path, notes: list[str]) -> list[Path]:
    """The data files in a folder and in its subfolders."""
    names, seen = [], set()
    for parent, folders, files in os.walk(folder, onerror=_fail, followlinks=True):
        if (real := Path(parent).resolve()) in seen:  # A link must not bring rows twice.
            folders.clear()
            continue
        seen.add(real)
        folders.sort()
        names += [Path(parent, name).relative_to(folder).as_posix() for name in files]
    refuse_logged_tables_within(names, str(folder))
    return [folder / name for name in table_files(names, str(folder), notes)]


def _fail(error: OSError) -> None:
    raise error


def _rereadable(path: Path, cleanup: ExitStack) -> LocatedFile:
    """A file that can be read in several passes. A pipe is copied for that."""
    if path.is_file():
        return LocatedFile(DataFile.at(path, str(path)), path.resolve().as_posix(), _files_in)
    with path.open("rb") as pipe:
        return _piped(pipe, str(path), cleanup)


def _files_in(folder: str) -> Iterator[DataFile]:
    """The files in a folder, or none if it does not exist or may not be listed."""
    with suppress(OSError):
        for path in Path(folder).iterdir():
            if path.is_file():
                yield DataFile.at(path, str(path))


def _piped(stream: IO[bytes], label: str, cleanup: ExitStack) -> LocatedFile:
    copy = spool(iter(partial(stream.read, 1 << 20), b""), label, cleanup)
    return LocatedFile(DataFile.at(copy, label))
