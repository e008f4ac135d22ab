"""Compiled readers for delimited text without quotes. Each gives None for text it cannot read."""

import ctypes
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pasa_core.kernels.columns import address
from pasa_core.kernels.library import KERNELS

_DELIMITERS = (",", ";", "\t", "|")  # None of these can be part of a number.


def _is_plain(text: bytes, delimiter: str) -> bool:
    return delimiter in _DELIMITERS and text.endswith(b"\n") and b'"' not in text


def _call(kernel: Any, text: bytes, delimiter: str, sizes: list[int], arrays: list[Any]) -> int:
    kernel.restype = ctypes.c_int64
    numbers = map(ctypes.c_int64, (len(text), ord(delimiter), *sizes))
    return int(kernel(text, *numbers, *map(ctypes.c_void_p, map(address, arrays))))


def find_rows(
    text: bytes, delimiter: str, kernels: ctypes.CDLL | None = KERNELS
) -> tuple[NDArray[np.int64], NDArray[np.int64]] | None:
    """The position of each line feed, and the number of fields before it."""
    if kernels is None or not _is_plain(text, delimiter):
        return None
    ends, fields = np.empty((2, len(text)), np.int64)  # Only what is written takes memory.
    rows = _call(kernels.find_rows, text, delimiter, [], [ends, fields])
    return ends[:rows].copy(), fields[:rows].copy()


def read_numbers(
    text: bytes,
    delimiter: str,
    shape: tuple[int, int],
    wanted: Mapping[int, str],
    kernels: ctypes.CDLL | None = KERNELS,
) -> pl.DataFrame | None:
    """The fields at some places, if each is empty, NA, or a number with a decimal point at most."""
    if kernels is None or not _is_plain(text, delimiter):
        return None
    rows, width = shape
    targets, values = np.full(width, -1, np.int64), np.empty((len(wanted), rows))
    targets[list(wanted)] = range(len(wanted))
    if not _call(kernels.read_numbers, text, delimiter, [rows, width], [targets, values]):
        return None
    return pl.DataFrame(dict(zip(wanted.values(), values, strict=True)), nan_to_null=True)
