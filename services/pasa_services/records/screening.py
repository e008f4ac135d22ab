"""Find, by the batch, the messages that must not reach the JSON decoder."""

import re

import numpy as np

from pasa_core.arrays import Ints

MAX_MESSAGE_BYTES = 2**20
MAX_DEPTH = 64

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


def _opens(text: bytes) -> Ints:
    """Where { and [ stand. They differ in one bit, as do } and ]."""
    return np.flatnonzero(np.frombuffer(text, np.uint8) | 0x20 == ord("{"))


def is_too_deep(value: bytes) -> bool:
    if len(value) <= 2 * MAX_DEPTH or value.count(b"{") + value.count(b"[") <= MAX_DEPTH:
        return False
    folded = np.frombuffer(_STRING.sub(b"", value), np.uint8) | 0x20
    steps = (folded == ord("{")).astype(np.int32) - (folded == ord("}"))
    return bool(np.cumsum(steps).max(initial=0) > MAX_DEPTH)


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
    if lengths.max() <= 2 * MAX_DEPTH:
        return []
    counts = np.diff(np.searchsorted(_opens(joined), np.cumsum(lengths + 1)), prepend=0)
    return np.flatnonzero(counts > MAX_DEPTH).tolist()
