"""Uniform draws that depend only on a seed and a position, so that a replay draws the same.

A full hash of every position would take a tenth of a fit's time. So positions are cut into pages,
and one page of hashes is reused, scrambled by a key: a hash of the seed and the page's number.
kernels/sweep.c makes the same draws.
"""

import numpy as np

from pasa_core.basics.arrays import Floats, Hashes

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mixed(bits: Hashes) -> Hashes:
    """SplitMix64's output for each counter, less its last step, which moves only low bits."""
    bits = bits * _GOLDEN
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return bits


PAGE = _mixed(np.arange(1, 8193, dtype=np.uint64))


def page_keys(seed: int, start: int, count: int) -> Hashes:
    """The key of each page that the `count` positions from `start` fall in."""
    pages = np.arange(start // len(PAGE), (start + count - 1) // len(PAGE) + 1, dtype=np.uint64)
    return _mixed(pages + _mixed(np.array([2**32 + seed], np.uint64)))


def uniforms(seed: int, start: int, count: int) -> Floats:
    """The draws in (0, 1] at the `count` positions from `start`."""
    keys = page_keys(seed, start, count)
    skip = start % len(PAGE)
    bits = (keys[:, None] ^ PAGE[: skip + count]).ravel()[skip : skip + count]
    bits *= _GOLDEN
    bits >>= np.uint64(12)
    bits |= np.uint64(0x3FF << 52)  # the exponent of a double in [1, 2)
    return np.subtract(2.0, bits.view(np.float64), out=bits.view(np.float64))
