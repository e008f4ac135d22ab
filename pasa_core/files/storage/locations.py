"""From paths, globs and standard input to files that can be read again and again."""

import glob
import gzip
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from pasa_core.errors import DataError

GZIP_MAGIC = b"\x1f\x8b"
ZIP_MAGIC = b"PK\x03\x04"
_DATA_SUFFIXES = (".csv", ".tsv", ".tab", ".jsonl", ".ndjson", ".parquet", ".gz")


@dataclass(frozen=True)
class DataFile:
    """A regular file, perhaps compressed, and what messages call it."""

    path: Path
    label: str

    def passages(self, size: int, first: int | None = None) -> Iterator[tuple[bytes, float]]:
        """The uncompressed bytes, each passage with the share of the file read so far."""
        with self._explained(), ExitStack() as stack:
            raw = stack.enter_context(self.path.open("rb"))
            total = max(self.path.stat().st_size, 1)
            stream = self._unpacked(raw, stack)
            passage = stream.read(first or size)
            while passage:
                yield passage, min(raw.tell() / total, 1.0)
                passage = stream.read(size)

    def head(self) -> bytes:
        """The first uncompressed bytes."""
        return next(self.passages(4096), (b"", 1.0))[0]

    def uncompressed(self, cleanup: ExitStack) -> Path:
        """A path that allows random access to the content."""
        with self.path.open("rb") as raw:
            if not raw.read(4).startswith((GZIP_MAGIC, ZIP_MAGIC)):
                return self.path
        path = _temporary_path(cleanup)
        with self._explained(), path.open("wb") as copy:
            copy.writelines(passage for passage, _ in self.passages(1 << 20))
        return path

    def _unpacked(self, raw: IO[bytes], stack: ExitStack) -> IO[bytes]:
        stream = raw
        if _starts_with(stream, ZIP_MAGIC):
            archive = stack.enter_context(zipfile.ZipFile(raw))
            stream = stack.enter_context(archive.open(self._only_member(archive)))
        if _starts_with(stream, GZIP_MAGIC):
            stream = cast(IO[bytes], stack.enter_context(gzip.GzipFile(fileobj=stream)))
        return stream

    def _only_member(self, archive: zipfile.ZipFile) -> str:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "content.xml" in names:
            raise DataError(f"{self.label} is an Excel or other office file. Save it as CSV.")
        files = [n for n in names if not n.endswith("/") and not Path(n).name.startswith(".")]
        found = [name for name in files if name.lower().endswith(_DATA_SUFFIXES)] or files
        if len(found) != 1:
            raise DataError(
                f"{self.label} holds {len(found)} data files, and only a zip of one can be read. "
                "Unzip it and name the files."
            )
        if archive.getinfo(found[0]).flag_bits & 1:
            raise DataError(f"{self.label} has a password. Unzip it first.")
        return found[0]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
            raise DataError(f"{self.label} is truncated or damaged: {error}.") from None
        except NotImplementedError:
            raise DataError(f"{self.label} is zipped in an unusual way. Unzip it first.") from None
        except OSError as error:
            raise DataError(f"{self.label} cannot be read: {error.strerror or error}.") from None


def locate(location: str, cleanup: ExitStack) -> list[DataFile]:
    """The files that a path, a glob or "-" stands for. `cleanup` removes any copies."""
    if location == "-":
        return [DataFile(_spool(sys.stdin.buffer, cleanup), "standard input")]
    if "://" in location:
        raise DataError(f"{location} is a URL. Download it, or pipe it to standard input (-).")
    try:
        return [_rereadable(path, cleanup) for path in _expand(Path(location).expanduser())]
    except OSError as error:
        raise DataError(f"{location} cannot be read: {error.strerror or error}.") from None


def _expand(path: Path) -> list[Path]:
    if path.exists():
        return [path]
    # Path.glob takes no absolute pattern.
    found = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
    if files := [Path(name) for name in found if not Path(name).is_dir()]:
        return files
    is_pattern = glob.escape(str(path)) != str(path)
    raise DataError(f"No file matches {path}." if is_pattern else f"{path} does not exist.")


def _rereadable(path: Path, cleanup: ExitStack) -> DataFile:
    if path.is_dir():
        raise DataError(f"{path} is a folder. Name its files, as in '{path / '*.csv'}'.")
    if path.is_file():
        return DataFile(path.absolute(), str(path))
    with path.open("rb") as pipe:
        return DataFile(_spool(pipe, cleanup), str(path))


def _spool(stream: IO[bytes], cleanup: ExitStack) -> Path:
    path = _temporary_path(cleanup)
    try:
        with path.open("wb") as copy:
            shutil.copyfileobj(stream, copy, 1 << 20)
    except OSError as error:
        raise DataError(
            f"Piped input cannot be copied to {path.parent}: {error.strerror}. "
            "Set TMPDIR to a folder with room."
        ) from None
    return path


def _temporary_path(cleanup: ExitStack) -> Path:
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="pasa-"))) / "data"


def _starts_with(stream: IO[bytes], magic: bytes) -> bool:
    start = stream.read(len(magic))
    stream.seek(0)
    return start == magic
