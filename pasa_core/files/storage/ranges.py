"""A file that is fetched a range at a time."""

import io
from collections.abc import Callable

# A look at a header or a footer fetches little. Reading on doubles the range, to repay the trip.
SHORTEST_RANGE, _LONGEST_RANGE = 1 << 19, 1 << 24


class RangedFile(io.BufferedIOBase):
    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch, self._size = fetch, size
        self._position = 0
        self._start, self._held = 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        end = self._size if size is None or size < 0 else min(start + size, self._size)
        if end <= start:
            return b""
        follows = self._start <= start <= self._start + len(self._held)
        found = self._held[start - self._start : end - self._start] if follows else b""
        if (rest := start + len(found)) < end:
            ahead = min(max(2 * len(self._held) * follows, SHORTEST_RANGE), _LONGEST_RANGE)
            self._held = self._fetch(rest, min(max(end, rest + ahead), self._size))
            self._start = rest
            found += self._held[: end - rest]
        self._position = end
        return found
