"""Where the rows of delimited text end and how many fields each has.

The text is turned into masks of one bit per byte, 64 to a word, so that checking a chunk costs a
small part of parsing it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pasa_core.files.delimited.shortcuts import find_rows

Bits = NDArray[np.uint64]
_ONE, _LAST = np.uint64(1), np.uint64(63)


@dataclass(frozen=True)
class RowEnds:
    """The shape of the whole rows in a chunk of text."""

    ends: NDArray[np.int64]  # the position of each row's line feed
    fields: NDArray[np.int64]
    lines: NDArray[np.int64]  # the lines before each row, and then the lines in all rows
    line_fields: NDArray[np.int64] | None  # if a row has several lines: each line's, quotes aside


def scan(chunk: bytes, delimiter: str, has_quotes: bool) -> RowEnds | None:
    """The whole rows, or None if there is none or a quote opens or ends in mid-field."""
    if found := find_rows(chunk, delimiter):
        return RowEnds(*found, np.arange(len(found[0]) + 1), None)
    text = np.frombuffer(chunk, np.uint8)
    is_feed = text == ord("\n")
    ends = np.flatnonzero(is_feed)
    lines = np.arange(len(ends) + 1)
    delimiters = _pack(text == ord(delimiter))
    line_fields = None
    if has_quotes and b'"' in chunk:
        quotes = _pack(text == ord('"'))
        quoted = _running_parity(quotes)
        if _has_stray(quotes, quoted, delimiters | _pack(is_feed) | quotes):
            return None
        outside = (quoted[ends >> 6] >> (ends & 63).astype(np.uint64)) & _ONE == 0
        line_fields = None if outside.all() else _fields(delimiters, ends)
        delimiters &= ~quoted
        ends, lines = ends[outside], lines[np.concatenate(([True], outside))]
    if not len(ends):
        return None
    return RowEnds(ends, _fields(delimiters, ends), lines, line_fields)


def _fields(delimiters: Bits, ends: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.diff(_count_before(delimiters, ends), prepend=0) + 1


def _pack(mask: NDArray[np.bool_]) -> Bits:
    """A mask as bits, 64 to a word."""
    packed = np.packbits(mask, bitorder="little")
    return np.concatenate((packed, np.zeros(-len(packed) % 8, np.uint8))).view("<u8")


def _running_parity(bits: Bits) -> Bits:
    """Set from each odd set bit up to the next one, which is the inside of a pair of quotes."""
    parity = bits.copy()
    for shift in (1, 2, 4, 8, 16, 32):
        parity ^= parity << np.uint64(shift)
    parity[1:] ^= np.bitwise_xor.accumulate(parity >> _LAST)[:-1] * ~np.uint64(0)
    return parity


def _has_stray(quotes: Bits, quoted: Bits, edges: Bits) -> bool:
    """Whether a quote opens anywhere but after an edge, or closes anywhere but before one."""
    after_edge, before_edge = edges << _ONE, edges >> _ONE
    after_edge[0] |= _ONE
    after_edge[1:] |= edges[:-1] >> _LAST
    before_edge[:-1] |= edges[1:] << _LAST
    return bool((quotes & ((quoted & ~after_edge) | (~quoted & ~before_edge))).any())


def _count_before(bits: Bits, positions: NDArray[np.int64]) -> NDArray[np.int64]:
    """How many bits are set before each position."""
    words = positions >> 6
    through_word = np.cumsum(np.bitwise_count(bits), dtype=np.int64)[words]
    from_position = np.bitwise_count(bits[words] >> (positions & 63).astype(np.uint64))
    return np.asarray(through_word - from_position, np.int64)
