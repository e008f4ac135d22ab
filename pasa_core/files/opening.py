"""From what a user names as data to a table."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from pasa_core.errors import DataError, EmptyFileError
from pasa_core.files.formats import open_file
from pasa_core.files.keyed import with_folder_keys
from pasa_core.files.options import ReadOptions, checked_options
from pasa_core.files.reader import TableReader
from pasa_core.files.storage.data_file import DataFile
from pasa_core.files.storage.file_names import is_marker, listed
from pasa_core.files.storage.locations import locate
from pasa_core.files.storage.table_logs import current_files
from pasa_core.files.table import Table
from pasa_core.files.typed.arrow import offers_stream, open_stream
from pasa_core.files.typed.memory import open_memory

_OPENED_AT_ONCE = 8  # Opening a remote file is mostly waiting.


def open_table(data: object, options: ReadOptions | None = None) -> Table:
    """Open a path, folder, glob or URL, "-" for standard input, a list of those, or a table."""
    options = checked_options(options)
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise DataError("There is no data: the list is empty.")
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    notes: list[str] = []
    with ExitStack() as cleanup:
        if len(paths) == len(items):
            # A shell's * brings _SUCCESS along with the parts.
            paths = [path for path in paths if not is_marker(path)] or paths
            located = [file for path in paths for file in locate(path, notes, cleanup)]
            parts = _open_files(current_files(located, notes), options, notes, cleanup)
        elif offers_stream(data):
            parts = [open_stream(data, options, notes, cleanup)]
        else:
            parts = [open_memory(data, options, notes)]
        return Table(parts, notes, cleanup.pop_all())


def _open_files(
    files: list[DataFile], options: ReadOptions, notes: list[str], cleanup: ExitStack
) -> list[TableReader]:
    """A reader for each file, leaving out those that are empty."""

    def attempt(file: DataFile) -> TableReader | None:
        try:
            return open_file(file, options, notes, cleanup)
        except EmptyFileError:
            if len(files) == 1:
                raise
            return None

    if all(file.path for file in files):
        readers = list(map(attempt, files))
    else:
        with ThreadPoolExecutor(_OPENED_AT_ONCE) as pool:
            readers = list(pool.map(attempt, files))
        notes.sort()
    opened = list(zip(readers, (file.label for file in files), strict=True))
    if empty := [label for reader, label in opened if reader is None]:
        if len(empty) == len(files):
            raise EmptyFileError(f"Every file is empty: {listed(empty)}.")
        notes.append(f"Passed over as empty: {listed(empty)}.")
    parts = [(reader, label) for reader, label in opened if reader]
    # The types of a part with no rows are its writer's guess.
    parts = [part for part in parts if not part[0].is_empty] or parts
    return with_folder_keys([reader for reader, _ in parts], [label for _, label in parts])
