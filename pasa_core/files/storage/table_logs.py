"""Tables whose log says which of their files count, such as those of Delta Lake and Iceberg.

The log lies at the table's root, which may be any folder above the files that a user names. So a
glob, a subfolder and a list of files are all checked, by looking upwards from each file.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from pasa_core.errors import DataError
from pasa_core.files.storage.data_file import DataFile
from pasa_core.files.storage.file_names import listed, unescaped

# For each kind of table: the folder of its log, and the names of the files that show it is one.
_LOGS = {
    "a Delta Lake": ("_delta_log", r".+"),
    "a Hudi": (".hoodie", r".+"),
    "an Iceberg": ("metadata", r".*\.metadata\.json(\.gz)?"),
}
# Hive has no log folder. Each transaction writes a folder that is named for its number.
_HIVE_TRANSACTION = re.compile(r"(^|/)((delete_)?delta_[0-9]{7,}|base)_[0-9]{7,}(_v?[0-9]+)*/")
_PARQUET_NAME = re.compile(r"(?i)\.(parquet|parq|pq)$")
_SINK_LOG = "_spark_metadata"
_SINK_BATCH = re.compile(r"([0-9]+)(\.compact)?")


@dataclass(frozen=True)
class LocatedFile:
    """A file, and the means to look into the folders above it."""

    file: DataFile
    address: str = ""  # a full path or URL with slashes, or nothing for a pipe or a web page
    files_in: Callable[[str], Iterator[DataFile]] = lambda _: iter(())  # by a folder's address

    @property
    def name(self) -> str:
        return _name_of(self.address)

    def folders_above(self) -> list[str]:
        """Their addresses, the nearest first."""
        steps = self.address.split("/")
        first = 3 if "://" in self.address else 1  # A URL's first folder is its bucket.
        return ["/".join(steps[:end]) for end in range(len(steps) - 1, first - 1, -1)]


def refuse_logged_tables_within(names: Sequence[str], label: str) -> None:
    """Refuse a folder that holds such a table. `names` are all its files, named from it."""
    for kind, (log, pattern) in _LOGS.items():
        in_log = re.compile(rf"(^|/){re.escape(log)}/{pattern}$")
        if any(map(in_log.search, names)):
            raise _refusal(label, kind)
    if any(map(_HIVE_TRANSACTION.search, names)):
        raise _refusal(label, "a transactional Hive")


def current_files(located: Sequence[LocatedFile], notes: list[str]) -> list[DataFile]:
    """The files that hold current rows. Where that cannot be told, the table is refused."""
    _check_logged_tables_above(located, notes)
    sinks: dict[str, set[str] | None] = {}
    current: list[DataFile] = []
    uncommitted: list[str] = []
    for candidate in located:
        if _is_committed(candidate, sinks):
            current.append(candidate.file)
        else:
            uncommitted.append(candidate.file.label)
    if not current:
        raise DataError(
            f"Spark's streaming job has not committed {listed(uncommitted)}, according to "
            f"{_SINK_LOG}. Wait for its batch to end, or copy the data to another folder."
        )
    if uncommitted:
        notes.append(
            f"Passed over {listed(uncommitted)}, which Spark's streaming job has not committed."
        )
    return current


def _check_logged_tables_above(located: Sequence[LocatedFile], notes: list[str]) -> None:
    """One file that is named by itself is read, since it is not taken for the table."""
    table = next(_logged_tables_above(located), None)
    if table is None:
        return
    root, kind = table
    if len(located) > 1:
        raise _refusal(root, kind)
    notes.append(
        f"{located[0].file.label} is one file of {kind} table. Its rows were all read, even any "
        "that the table has since changed or deleted."
    )


def _logged_tables_above(located: Sequence[LocatedFile]) -> Iterator[tuple[str, str]]:
    """The root and the kind of each. Only a Parquet file costs a search for a log."""
    searched: set[str] = set()
    for candidate in located:
        if transaction := _HIVE_TRANSACTION.search(candidate.address):
            yield candidate.address[: transaction.start()], "a transactional Hive"
        if not _PARQUET_NAME.search(candidate.name):
            continue
        for folder in candidate.folders_above():
            if folder in searched:
                break
            searched.add(folder)
            for kind, (log, pattern) in _LOGS.items():
                names = (_name_of(file.label) for file in candidate.files_in(f"{folder}/{log}"))
                if any(re.fullmatch(pattern, name) for name in names):
                    yield folder, kind


def _is_committed(candidate: LocatedFile, sinks: dict[str, set[str] | None]) -> bool:
    """Whether the log of a Spark file sink, if the file is in one, lists it.

    A task that fails or is repeated leaves its file behind. The log has the paths as they were
    when it was written, and the folder may have moved since. So only the names are compared, each
    of which holds a UUID. `sinks` is a cache of the names that each folder's log lists.
    """
    if not candidate.name.startswith("part-"):
        return True
    for folder in candidate.folders_above():
        if folder not in sinks:
            sinks[folder] = _committed_names(candidate.files_in(f"{folder}/{_SINK_LOG}"))
        committed = sinks[folder]
        if committed is not None:
            return candidate.name in committed
    return True


def _committed_names(log: Iterator[DataFile]) -> set[str] | None:
    """The names of the files that a sink's log lists, or None if there is no log."""
    batches = [
        (int(match[1]), bool(match[2]), file)
        for file in log
        if (match := _SINK_BATCH.fullmatch(_name_of(file.label)))
    ]
    if not batches:
        return None
    # A compacted batch repeats all that came before it.
    first = max((number for number, is_compacted, _ in batches if is_compacted), default=0)
    names: set[str] = set()
    for number, _, file in sorted(batches, key=lambda batch: batch[0]):
        if number >= first:
            _apply_batch(file, names)
    return names


def _apply_batch(file: DataFile, names: set[str]) -> None:
    """A batch's file has a line with its version, and then a JSON object for each data file."""
    with file.open() as raw:
        lines = raw.read().splitlines()[1:]
    try:
        for entry in map(json.loads, filter(bytes.strip, lines)):
            name = unescaped(_name_of(entry["path"]))
            if entry.get("action") == "delete":
                names.discard(name)
            else:
                names.add(name)
    except (ValueError, KeyError, TypeError):
        raise DataError(
            f"{file.label} is damaged, so the files that Spark committed are not known. "
            "Open the folder with Spark, and give that to pasa_core.fit."
        ) from None


def _name_of(address: str) -> str:
    return re.split(r"[/\\]", address)[-1]


def _refusal(label: str, kind: str) -> DataError:
    return DataError(
        f"{label} is {kind} table, whose files include rows that were since changed or "
        "deleted. Open it with Spark or DuckDB, and give that to pasa_core.fit."
    )
