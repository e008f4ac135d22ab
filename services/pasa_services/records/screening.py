"""Find, by the batch, the messages that must not reach the JSON decoder."""

import numpy as np

from pasa_core.arrays import Ints
from pasa_core.limits import MAX_JSON_DEPTH

MAX_MESSAGE_BYTES = 2**20


def _opens(text: bytes) -> Ints:
    """Where { and [ stand. They differ in one bit, as do } and ]."""
    return np.flatnonzero(np.frombuffer(text, np.uint8) | 0x20 == ord("{"))


def _is_utf8(value: bytes) -> bool:
    try:
        return value.isascii() or bool(value.decode())
    except UnicodeDecodeError:
        return False


def unreadable(values: list[bytes], joined: bytes, lengths: Ints) -> set[int]:
    """The messages that are too long, or not UTF-8. `joined` has a line break between them."""
    found = set(np.flatnonzero(lengths > MAX_MESSAGE_BYTES).tolist())
    if not _is_utf8(joined):
        plain = np.fromiter(map(bytes.isascii, values), bool, len(values))
        found |= {i for i in np.flatnonzero(~plain).tolist() if not _is_utf8(values[i])}
    return found


def may_be_too_deep(joined: bytes, lengths: Ints) -> list[int]:
    if lengths.max() <= 2 * MAX_JSON_DEPTH:
        return []
    counts = np.diff(np.searchsorted(_opens(joined), np.cumsum(lengths + 1)), prepend=0)
    return np.flatnonzero(counts > MAX_JSON_DEPTH).tolist()
