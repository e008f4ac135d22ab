"""A JSON array as JSON Lines, a passage at a time, so that it is never held whole."""

from collections.abc import Iterator

import numpy as np

from pasa_core.errors import DataError

_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
_IS_MARK = bytes(byte in b'"[]{},' for byte in range(256))
_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")


def array_as_lines(
    passages: Iterator[tuple[bytes, float]], label: str
) -> Iterator[tuple[bytes, float]]:
    """The same text with each item on a line of its own."""
    depth, quotes, held = 0, 0, b""
    for passage, done in passages:
        # A backslash at the end waits for the character that it escapes.
        passage = held + passage
        unescaped = passage.replace(b"\\\\", b"..").replace(b'\\"', b"..")
        passage, held = (passage[:-1], b"\\") if unescaped.endswith(b"\\") else (passage, b"")
        places = np.flatnonzero(np.frombuffer(unescaped.translate(_IS_MARK), np.bool_))
        marks = np.frombuffer(unescaped, np.uint8)[places]
        is_quote = marks == ord('"')
        outside = ~is_quote & (np.logical_xor.accumulate(is_quote) == quotes % 2)
        places, marks = places[outside], marks[outside]
        steps = _STEPS[marks]
        depths = depth + np.cumsum(steps, dtype=np.int32)
        depth, quotes = depth + int(steps.sum()), quotes + int(is_quote.sum())
        text = np.frombuffer(passage.translate(_ONE_LINE), np.uint8).copy()
        text[places[(depths == 1) & (marks == ord("["))]] = ord(" ")
        ends = ((depths == 1) & (marks == ord(","))) | ((depths == 0) & (marks == ord("]")))
        text[places[ends]] = ord("\n")
        yield text.tobytes(), done
    if depth or quotes % 2:
        raise DataError(f"{label} is truncated: its JSON array is never closed.")
