"""A priority sample of folded rows, from which the combine estimates what the quadratics missed."""

from dataclasses import dataclass

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.data.rows import Rows, concatenate

_GOLDEN = 0x9E3779B97F4A7C15


def uniforms(stream: int, start: int, count: int) -> Floats:
    """Draws in (0, 1) that depend only on the stream and the position (SplitMix64)."""
    first = ((stream << 44) + start + 1) * _GOLDEN % 2**64
    bits = np.arange(count, dtype=np.uint64)
    bits *= np.uint64(_GOLDEN)
    bits += np.uint64(first)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(multiplier)
    bits >>= np.uint64(12)
    draws = bits.view(np.int64) + 0.5
    draws *= 2.0**-52
    return draws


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


def top(pieces: list[Drawn], capacity: int) -> Drawn:
    """The rows of highest priority, in their order. The threshold is the highest left out."""
    threshold = max(piece.threshold for piece in pieces)
    priorities = np.concatenate([piece.marks[2] for piece in pieces])
    if len(priorities) > capacity:
        threshold = float(np.partition(priorities, -capacity - 1)[-capacity - 1])
    elif len(pieces) == 1:
        return pieces[0]
    kept = [np.flatnonzero(piece.marks[2] > threshold) for piece in pieces]
    rows = concatenate([piece.rows[index] for piece, index in zip(pieces, kept, strict=True)])
    marks = [piece.marks.take(index, axis=1) for piece, index in zip(pieces, kept, strict=True)]
    return Drawn(rows, np.concatenate(marks, axis=1), threshold)


class Sample:
    """Trimmed only when it has doubled or is read. When that happens cannot change the result."""

    def __init__(self, capacity: int, drawn: Drawn | None = None) -> None:
        self._capacity = capacity
        self._pieces = [] if drawn is None else [drawn]
        self._count = 0 if drawn is None else len(drawn.rows)

    def offer(self, rows: Rows, anchors: Floats, importance: Floats, draws: Floats) -> None:
        threshold = self._pieces[0].threshold if self._pieces else 0.0
        priority = importance / draws
        index = np.flatnonzero(priority > threshold)
        marks = np.array([anchors[index], importance[index], priority[index]])
        self._pieces.append(Drawn(rows[index], marks, threshold))
        self._count += len(index)
        if self._count > 2 * self._capacity or len(self._pieces) > 64:
            self.drawn()

    def drawn(self) -> Drawn | None:
        if not self._pieces:
            return None
        drawn = top(self._pieces, self._capacity)
        self._pieces, self._count = [drawn], len(drawn.rows)
        return drawn
