"""One table over any number of files, or over data in memory."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Self

import polars as pl

from pasa_core.errors import DataError, NoRowsError
from pasa_core.files.excerpt import BATCH_ROWS
from pasa_core.files.fields.names import matches
from pasa_core.files.formats import open_file
from pasa_core.files.options import Kind, ReadOptions
from pasa_core.files.reader import Reader
from pasa_core.files.storage.locations import locate
from pasa_core.files.typed.memory import open_memory
from pasa_core.files.typed.typed_reader import TypedReader

OnProgress = Callable[[float], None]


class Table:
    """Rows that can be read any number of times. Closing it removes its temporary files."""

    def __init__(self, readers: Sequence[Reader], notes: list[str], cleanup: ExitStack) -> None:
        self.names = readers[0].names
        self.notes = notes  # reading can add to these, so they are best shown afterwards
        self._readers = readers
        self._cleanup = cleanup

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._cleanup.close()

    def kinds(self, names: Sequence[str]) -> dict[str, Kind]:
        """Each column's kind, keyed as asked. A column with no value at all is a number."""
        # Every file is checked first, so that a long read does not fail at its last file.
        resolved = [{name: reader.resolve(name) for name in names} for reader in self._readers]
        kinds: dict[str, Kind] = {}
        for reader, columns in zip(self._readers, resolved, strict=True):
            undecided = {name: column for name, column in columns.items() if name not in kinds}
            found = reader.kinds(list(undecided.values()))
            kinds |= {name: kind for name, col in undecided.items() if (kind := found[col])}
        return {name: kinds.get(name, "number") for name in names}

    def declared_levels(self, name: str) -> list[str]:
        """The order that a column's type gives its levels, if it gives one."""
        reader = self._readers[0]
        dtype = reader.dtype(reader.resolve(name)) if isinstance(reader, TypedReader) else None
        return dtype.categories.to_list() if isinstance(dtype, pl.Enum) else []

    @property
    def first_ignored(self) -> str | None:
        """Where the first empty row stood that had data after it, among those read so far."""
        return next(
            (reader.first_ignored for reader in self._readers if reader.first_ignored), None
        )

    def batches(
        self, wanted: Mapping[str, Kind], on_progress: OnProgress | None = None
    ) -> Iterator[pl.DataFrame]:
        """The wanted columns, named as asked, in the order of the rows."""
        return self._read(lambda reader: reader.batches(wanted), on_progress)

    def records(self, on_progress: OnProgress | None = None) -> Iterator[pl.DataFrame]:
        """All columns in their natural JSON types, spelled as in the first file."""
        frames = self._read(lambda reader: reader.records(), on_progress)
        return (frame.rename(self._first_spellings(frame.columns)) for frame in frames)

    def _first_spellings(self, columns: list[str]) -> dict[str, str]:
        found = {column: matches(column, self.names) for column in columns}
        renamed = {old: new[0] for old, new in found.items() if new and new[0] not in columns}
        return renamed if len(set(renamed.values())) == len(renamed) else {}

    def _read(
        self,
        read: Callable[[Reader], Iterator[tuple[pl.DataFrame, float]]],
        on_progress: OnProgress | None,
    ) -> Iterator[pl.DataFrame]:
        report = on_progress or (lambda _: None)
        total, before, rows = sum(reader.size for reader in self._readers), 0, 0
        for reader in self._readers:
            for frame, done in read(reader):
                rows += frame.height
                yield from frame.iter_slices(2 * BATCH_ROWS)
                report((before + done * reader.size) / total)
            before += reader.size
        if not rows:
            others = ", nor have the other files" * (len(self._readers) > 1)
            raise NoRowsError(f"{self._readers[0].label} has no rows of data{others}.")
        report(1.0)


def open_table(data: object, options: ReadOptions | None = None) -> Table:
    """Open a path, a glob, "-" for standard input, a list of those, or a table in memory."""
    options = options or ReadOptions()
    if not isinstance(options, ReadOptions):
        raise DataError("options takes a ReadOptions, such as ReadOptions(na=['-1']).")
    items = data if isinstance(data, list | tuple) else [data]
    if not items:
        raise DataError("There is no data: the list is empty.")
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    if len(paths) < len(items):
        return Table([open_memory(data, options)], [], ExitStack())
    notes: list[str] = []
    with ExitStack() as cleanup:
        files = [file for path in paths for file in locate(path, cleanup)]
        readers = [open_file(file, options, notes, cleanup) for file in files]
        return Table(readers, notes, cleanup.pop_all())
