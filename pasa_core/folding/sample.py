"""A priority sample of folded rows, from which the combine estimates what the quadratics missed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pasa_core.arrays import Floats
from pasa_core.data.rows import Rows, concatenate

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's output for each counter, less its last step, which moves only low bits."""
    bits = bits * _GOLDEN
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return bits


_PAGE = _mixed(np.arange(1, 8193, dtype=np.uint64))


def uniforms(stream: int, start: int, count: int) -> Floats:
    """Draws in (0, 1] that depend only on the stream and the position.

    A full hash of every position would take a tenth of a fit's time. So one page of hashes is
    reused, scrambled by a hash of the stream and the page's number.
    """
    first, skip = divmod(start, len(_PAGE))
    pages = np.arange(first, (start + count - 1) // len(_PAGE) + 1, dtype=np.uint64)
    keys = _mixed(pages + _mixed(np.array([2**32 + stream], np.uint64)))
    bits = (keys[:, None] ^ _PAGE[: skip + count]).ravel()[skip : skip + count]
    bits *= _GOLDEN
    bits >>= np.uint64(12)
    bits |= np.uint64(0x3FF << 52)  # the exponent of a double in [1, 2)
    return np.subtract(2.0, bits.view(np.float64), out=bits.view(np.float64))


@dataclass(frozen=True)
class Drawn:
    """Sampled rows. `marks` holds each one's anchor η, importance and priority."""

    rows: Rows
    marks: Floats
    threshold: float

    @property
    def anchors(self) -> Floats:
        anchors: Floats = self.marks[0]
        return anchors

    @property
    def stands_for(self) -> Floats:
        """How many rows each one stands for."""
        multiples: Floats = np.maximum(1.0, self.threshold / self.marks[1])
        return multiples


def _raised(threshold: float, priorities: list[Floats], capacity: int) -> float:
    """The highest priority that does not fit, if that is above the threshold."""
    joined = np.concatenate(priorities)
    if len(joined) <= capacity:
        return threshold
    joined.partition(-capacity - 1)
    return max(threshold, float(joined[-capacity - 1]))


def top(pieces: list[Drawn], capacity: int) -> Drawn:
    """The rows of highest priority, in their order. The threshold is the highest left out."""
    if len(pieces) == 1 and len(pieces[0].rows) <= capacity:
        return pieces[0]
    threshold = _raised(pieces[-1].threshold, [piece.marks[2] for piece in pieces], capacity)
    kept = [np.flatnonzero(piece.marks[2] > threshold) for piece in pieces]
    rows = concatenate([piece.rows[index] for piece, index in zip(pieces, kept, strict=True)])
    marks = [piece.marks.take(index, axis=1) for piece, index in zip(pieces, kept, strict=True)]
    return Drawn(rows, np.concatenate(marks, axis=1), threshold)


class Sample:
    """Rows are weeded out only when they have piled up, or are read. That changes no result."""

    def __init__(self, capacity: int, drawn: Drawn | None = None) -> None:
        self._capacity = capacity
        self._pieces = [] if drawn is None else [drawn]

    def offer(self, rows: Rows, anchors: Floats, importance: Floats, draws: Floats) -> None:
        threshold = self._pieces[-1].threshold if self._pieces else 0.0
        priority = np.divide(importance, draws, out=draws)
        index = np.flatnonzero(priority > threshold)
        if len(index) > self._capacity // 4:  # Copying a row costs more than ranking it.
            ranked = [priority[index], *(piece.marks[2] for piece in self._pieces)]
            threshold = _raised(threshold, ranked, self._capacity)
            index = index[ranked[0] > threshold]
        marks = np.array([anchors[index], importance[index], priority[index]])
        self._pieces.append(
            Drawn(rows if len(index) == len(rows) else rows[index], marks, threshold)
        )
        if (
            sum(len(piece.rows) for piece in self._pieces) > 3 * self._capacity
            or len(self._pieces) > 64
        ):
            self.drawn()

    def drawn(self) -> Drawn | None:
        if self._pieces:
            self._pieces = [top(self._pieces, self._capacity)]
        return self._pieces[0] if self._pieces else None
