"""Finding the datasets in a SAS transport (XPORT) file, and cutting one into batches.

ReadStat takes the headers of a second dataset for rows of the first. It also reaches a late row
only by parsing all the earlier ones. So it is given small files of one dataset's rows.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path

from pasa_core.errors import DataError, suggest
from pasa_core.files.fields.names import matches
from pasa_core.files.storage.file_names import listed

_RECORD_BYTES = 80
_LIBRARY_HEADER_BYTES = 3 * _RECORD_BYTES
_COUNT_BYTES = 32  # In version 8, the header of the rows ends in their number.
_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER|MEMBV8|OBS|OBSV8) *HEADER RECORD!{7}")
_MOST_BYTES_AT_ONCE = 200_000 * _RECORD_BYTES


@dataclass(frozen=True)
class TransportDataset:
    """One dataset, and the positions of its parts in the file."""

    path: Path
    name: str
    start: int
    rows_start: int
    end: int

    def headers(self) -> bytes:
        """A transport file that has this dataset's variables and no rows."""
        with self.path.open("rb") as file:
            library = file.read(_LIBRARY_HEADER_BYTES)
            file.seek(self.start)
            dataset = file.read(self.rows_start - self.start)
        # With the whole dataset's count, the padding after the last batch would be taken for rows.
        return library + dataset[:-_COUNT_BYTES] + b"0" * (_COUNT_BYTES - 2) + b"  "

    def batches(self, row_bytes: int, most_rows: int) -> Iterator[tuple[BytesIO, float]]:
        """Transport files that share out the rows, each with the share given so far."""
        headers = self.headers()
        step = row_bytes * max(min(most_rows, _MOST_BYTES_AT_ONCE // row_bytes), 1)
        with self.path.open("rb") as file:
            file.seek(self.rows_start)
            for position in range(self.rows_start, self.end, step):
                rows = file.read(min(step, self.end - position))
                yield BytesIO(headers + rows), file.tell() / self.end


def choose_dataset(path: Path, label: str, wanted: str | int | None) -> TransportDataset:
    """The file's only dataset, or the one that --sheet picks by its name or number."""
    if path.stat().st_size % _RECORD_BYTES:
        raise DataError(
            f"{label} is truncated: it ends within a record of 80 bytes. Copy or export it again."
        )
    datasets = _datasets(path, label)
    names = [dataset.name for dataset in datasets]
    if len(datasets) == 1:
        return datasets[0]
    if wanted is None:
        raise DataError(
            f"{label} holds {len(names)} datasets: {listed(names)}. Pick one with --sheet."
        )
    if matching := matches(str(wanted), names):
        return datasets[names.index(matching[0])]
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return datasets[int(wanted) - 1]
    raise DataError(f"{label} has no dataset {wanted!r}. {suggest(str(wanted), names)}")


def _datasets(path: Path, label: str) -> list[TransportDataset]:
    headers = list(_header_positions(path))
    starts = [position for kind, position in headers if kind.startswith(b"MEMB")]
    rows_starts = [
        position + _RECORD_BYTES for kind, position in headers if kind.startswith(b"OBS")
    ]
    if not starts or len(starts) != len(rows_starts):
        raise DataError(
            f"{label} is truncated or damaged: a dataset lacks one of its headers. "
            "Copy or export it again."
        )
    ends = [*starts[1:], path.stat().st_size]
    return [
        TransportDataset(path, _name_at(path, start), start, rows_start, end)
        for start, rows_start, end in zip(starts, rows_starts, ends, strict=True)
    ]


def _header_positions(path: Path) -> Iterator[tuple[bytes, int]]:
    """The kind and position of each record that starts a dataset or its rows."""
    with path.open("rb") as file:
        while chunk := file.read(_MOST_BYTES_AT_ONCE):
            offset = file.tell() - len(chunk)
            for header in _HEADER.finditer(chunk):
                if header.start() % _RECORD_BYTES == 0:
                    yield header[1], offset + header.start()


def _name_at(path: Path, start: int) -> str:
    """A dataset's third record has its name, in 8 bytes or, from version 8 on, in 32."""
    with path.open("rb") as file:
        file.seek(start)
        records = file.read(3 * _RECORD_BYTES)
    length = 32 if b"MEMBV8" in records[:_RECORD_BYTES] else 8
    return records[2 * _RECORD_BYTES + 8 :][:length].decode("latin-1").strip()
