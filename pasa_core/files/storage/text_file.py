"""From a text file in any encoding, with any line ends, to whole lines of UTF-8."""

import codecs
import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

from pasa_core.basics.limits import MAX_LINE_BYTES
from pasa_core.errors import DataError
from pasa_core.files.storage.data_file import DataFile

CHUNK_BYTES = 8 << 20
FIRST_CHUNK_BYTES = 256 << 10  # detection reads this chunk only, so opening a file is quick

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark is its prefix
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western European words seldom hold four accented letters in a row; other scripts nearly always do.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")

_Chunks = Iterator[tuple[bytes, float]]

Unparsed = TypeVar("Unparsed")
Parsed = TypeVar("Parsed")

_AHEAD = 2  # polars parses one chunk on one thread; each chunk ahead costs its size in memory


class _LongLineError(Exception):
    """The line after the last chunk is over the limit."""


def drop_lines(chunk: bytes, count: int) -> tuple[bytes, int]:
    """The chunk without up to `count` first lines, and how many it lost."""
    if count <= 0:
        return chunk, 0
    if (held := chunk.count(b"\n")) <= count:
        return b"", held
    return chunk.split(b"\n", count)[-1], count


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if a byte-order mark or the pattern of zero bytes shows it."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) <= max(even, odd) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class TextFile:
    """A text file as chunks of whole UTF-8 lines that end in a line feed.

    `into_lines` rewrites text whose rows are not its lines, and `unit` is what those are called.
    """

    def __init__(
        self,
        file: DataFile,
        encoding: str | None,
        notes: list[str],
        into_lines: Callable[[_Chunks, str], _Chunks] = lambda chunks, _: chunks,
        unit: str = "line",
    ) -> None:
        self.label = file.label
        self.unit = unit
        self._into_lines = into_lines
        self._file = file
        self._notes = notes
        head = file.head()
        marked = "utf-8" if head.startswith(codecs.BOM_UTF8) else None
        self._encoding = marked or encoding or wide_encoding(head)
        self._guess: str | None = None

    def start(self) -> bytes:
        """The first of the text, which may end anywhere."""
        return next(self._decoded(), (b"", 1.0))[0].removeprefix(codecs.BOM_UTF8)

    def chunks(self) -> Iterator[tuple[bytes, float]]:
        """Each chunk with the share of the file read so far."""
        index = -1
        try:
            for index, (chunk, done) in enumerate(_whole_lines(self._raw_chunks())):
                if index == 0:
                    chunk = chunk.removeprefix(codecs.BOM_UTF8)
                yield (chunk if chunk.isascii() else self._as_utf8(chunk, index)), done
        except _LongLineError:
            raise DataError(
                f"{self.label}, {self.unit} {self._lines_before(index + 1) + 1} is longer than the "
                f"limit of {MAX_LINE_BYTES >> 20} MiB. Check that it is one row of the table."
            ) from None

    def _lines_before(self, index: int) -> int:
        earlier = islice(_whole_lines(self._raw_chunks()), index)
        return sum(chunk.count(b"\n") for chunk, _ in earlier)

    def _raw_chunks(self) -> _Chunks:
        return self._into_lines(self._decoded(), self.label)

    def _decoded(self) -> _Chunks:
        """The chunks, converted to UTF-8 if the file is known to have another encoding."""
        chunks = self._file.chunks(CHUNK_BYTES, FIRST_CHUNK_BYTES)
        if self._encoding is None or codecs.lookup(self._encoding).name == "utf-8":
            yield from chunks
            return
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            for chunk, done in chunks:
                yield decoder.decode(chunk).encode(), done
            yield decoder.decode(b"", final=True).encode(), 1.0
        except UnicodeError:
            raise DataError(
                f"{self.label} is truncated or is not {self._encoding} text. "
                "Name its encoding with --encoding."
            ) from None

    def _as_utf8(self, chunk: bytes, index: int) -> bytes:
        """Check that a chunk is UTF-8, or convert it from Windows-1252. A mixture is refused."""
        if self._guess == "cp1252" and _has_utf8(chunk):
            raise self._undecodable(chunk, index, re.search(rb"[\xc2-\xf4][\x80-\xbf]", chunk))
        try:
            chunk.decode()
        except UnicodeDecodeError as error:
            if self._encoding or self._guess == "utf-8" or _has_utf8(chunk):
                raise self._undecodable(chunk, index, error.start) from None
            return self._from_windows(chunk, index)
        self._guess = "utf-8"
        return chunk

    def _from_windows(self, chunk: bytes, index: int) -> bytes:
        if other := _OTHER_SCRIPT.search(chunk):
            raise self._undecodable(chunk, index, other)
        try:
            text = chunk.decode("cp1252")
        except UnicodeDecodeError as error:
            raise self._undecodable(chunk, index, error.start) from None
        if self._guess is None:
            self._guess = "cp1252"
            self._notes.append(f"{self.label}: read as Windows-1252 (--encoding overrides this).")
        return text.encode()

    def _undecodable(self, chunk: bytes, index: int, at: int | re.Match[bytes] | None) -> DataError:
        offset = at.start() if isinstance(at, re.Match) else at or 0
        line = 1 + chunk.count(b"\n", 0, offset) + self._lines_before(index)
        return DataError(
            f"{self.label}, {self.unit} {line}: the text is not all {self._encoding or 'UTF-8'}"
            f"{'' if self._encoding else ', nor all Windows-1252'}. "
            "Name its encoding with --encoding, such as cp1252, cp1251 or shift-jis."
        )


def _has_utf8(chunk: bytes) -> bool:
    """Whether the bytes hold any valid UTF-8 character beyond ASCII."""
    return not chunk.decode(errors="ignore").isascii()


def _whole_lines(chunks: Iterator[tuple[bytes, float]]) -> Iterator[tuple[bytes, float]]:
    """The same bytes, cut only at the ends of lines, each of which becomes a line feed."""
    rest = b""
    for chunk, done in chunks:
        if len(rest) + len(chunk) > MAX_LINE_BYTES:
            start = (rest + chunk)[: MAX_LINE_BYTES + 1]
            if b"\n" not in start and b"\r" not in start:
                raise _LongLineError
        # A final carriage return waits, since its line feed may open the next chunk.
        end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
        # The file's last chunk waits too, so that a last line with no line end stays in it.
        if done == 1 and len(rest) < FIRST_CHUNK_BYTES:
            end = 0
        if end:
            yield _line_feeds(b"".join((rest, memoryview(chunk)[:end]))), done
            rest = b""
        rest += chunk[end:]
    if rest := rest.rstrip(b"\x1a"):  # DOS programs end a file with Ctrl-Z
        yield _line_feeds(rest.removesuffix(b"\n") + b"\n"), 1.0


def _line_feeds(chunk: bytes) -> bytes:
    return chunk.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in chunk else chunk


def parse_ahead(
    parse: Callable[[Unparsed], Parsed], chunks: Iterator[Unparsed]
) -> Iterator[Parsed]:
    """`map(parse, chunks)`, with the next chunks parsed on threads while the caller works."""
    # Detection wants the first chunk alone, and small files have no other.
    yield from map(parse, islice(chunks, 1))
    pending: deque[Future[Parsed]] = deque()
    with ThreadPoolExecutor(_AHEAD, thread_name_prefix="pasa-read") as pool:
        for chunk in chunks:
            pending.append(pool.submit(parse, chunk))
            if len(pending) > _AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
