"""A file's bytes, wherever it lies and however it is packed."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from pasa_core.basics.limits import MAX_PACKING_RATIO, MAX_TIGHTLY_PACKED_BYTES
from pasa_core.errors import DataError
from pasa_core.files.storage.packing import is_damage, unpacked

# Unpacking is far quicker than parsing. So when a file that is packed this tightly has given so
# many bytes, the limit is tried by unpacking alone.
_SUSPECT_RATIO = 50
_SUSPECT_BYTES = 48 << 20


@dataclass(frozen=True)
class DataFile:
    """Something that can be read again and again, and what messages call it."""

    label: str
    size: int  # as it is stored
    open: Callable[[], IO[bytes]]  # gives a stream that can seek
    path: Path | None = None  # if it is on this machine

    @staticmethod
    def at(path: Path, label: str) -> "DataFile":
        path = path.absolute()
        return DataFile(label, path.stat().st_size, lambda: path.open("rb"), path)

    def chunks(self, size: int, first: int | None = None) -> Iterator[tuple[bytes, float]]:
        """The unpacked bytes, each chunk with the share of the file read so far."""
        tried = False
        for chunk, given, taken in self._unpacking(size, first or size):
            if not tried and given > max(_SUSPECT_BYTES, _SUSPECT_RATIO * taken):
                tried = True
                for _, ahead, _ in self._unpacking(size, size):
                    if ahead > MAX_TIGHTLY_PACKED_BYTES:
                        break
            yield chunk, min(taken / max(self.size, 1), 1.0)

    def head(self) -> bytes:
        """The first unpacked bytes."""
        return next(self.chunks(4096), (b"", 1.0))[0]

    def plain(self, cleanup: ExitStack) -> "DataFile":
        """The content with random access: this file, or an unpacked copy."""
        with self._explained(), ExitStack() as stack:
            raw = stack.enter_context(self.open())
            is_plain = unpacked(raw, self.label, stack) is raw
        return self if is_plain else self._copy(cleanup)

    def local_path(self, cleanup: ExitStack) -> Path:
        """The unpacked content, for a library that takes only a path."""
        path = self.plain(cleanup).path if self.path else None
        return path or spool((part for part, _ in self.chunks(1 << 20)), self.label, cleanup)

    def _copy(self, cleanup: ExitStack) -> "DataFile":
        parts = (part for part, _ in self.chunks(1 << 20))
        return DataFile.at(spool(parts, self.label, cleanup), self.label)

    def _unpacking(self, size: int, first: int) -> Iterator[tuple[bytes, int, int]]:
        """Each chunk, with the bytes given so far and the stored bytes that they took."""
        with self._explained(), ExitStack() as stack:
            raw = stack.enter_context(self.open())
            stream = unpacked(raw, self.label, stack)
            given = 0
            chunk = stream.read(first)
            while chunk:
                given += len(chunk)
                if given > max(MAX_TIGHTLY_PACKED_BYTES, MAX_PACKING_RATIO * raw.tell()):
                    raise DataError(
                        f"{self.label} unpacks to over {MAX_TIGHTLY_PACKED_BYTES >> 20} MiB and "
                        f"over {MAX_PACKING_RATIO} times its size, which is the limit. "
                        "If it really is data, unpack it first."
                    )
                yield chunk, given, raw.tell()
                chunk = stream.read(size)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except NotImplementedError:
            raise DataError(f"{self.label} is zipped in an unusual way. Unzip it first.") from None
        except Exception as error:
            if is_damage(error):
                raise DataError(
                    f"{self.label} is truncated or damaged: {error}. Copy or export it again."
                ) from None
            if isinstance(error, OSError):
                raise DataError(f"{self.label} cannot be read: {error.strerror}.") from None
            raise


@contextmanager
def temporary_copy(label: str, cleanup: ExitStack) -> Iterator[Path]:
    """A path to write to, which lasts until `cleanup` closes."""
    try:
        yield Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="pasa-"))) / "data"
    except OSError as error:
        raise DataError(
            f"A copy of {label} cannot be made in {tempfile.gettempdir()}: "
            f"{error.strerror or error}. Set TMPDIR to a folder with room."
        ) from None


def spool(parts: Iterable[bytes], label: str, cleanup: ExitStack) -> Path:
    """Write bytes to a temporary file, which lasts until `cleanup` closes."""
    with temporary_copy(label, cleanup) as path, path.open("wb") as copy:
        copy.writelines(parts)
    return path
