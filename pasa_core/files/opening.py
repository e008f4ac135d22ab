"""From what a user names as data to a table."""

import os
from contextlib import ExitStack

from pasa_core.errors import DataError
from pasa_core.files.formats import open_file
from pasa_core.files.options import ReadOptions
from pasa_core.files.storage.locations import locate
from pasa_core.files.table import Table
from pasa_core.files.typed.memory import open_memory


def open_table(data: object, options: ReadOptions | None = None) -> Table:
    """Open a path, a glob, "-" for standard input, a list of those, or a table in memory."""
    options = options or ReadOptions()
    if not isinstance(options, ReadOptions):
        raise DataError("options takes a ReadOptions, such as ReadOptions(na=['-1']).")
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise DataError("There is no data: the list is empty.")
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    notes: list[str] = []
    with ExitStack() as cleanup:
        if len(paths) < len(items):
            parts = [open_memory(data, options, notes)]
        else:
            files = [file for path in paths for file in locate(path, cleanup)]
            parts = [open_file(file, options, notes, cleanup) for file in files]
        return Table(parts, notes, cleanup.pop_all())
