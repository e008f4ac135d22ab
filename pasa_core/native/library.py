"""Load the build of the C files that suits this processor."""

import ctypes
import os
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path

_FOLDER = Path(__file__).parent
_INDEX, _POINTER = ctypes.c_ssize_t, ctypes.c_void_p
_RETURNS = {"scratch_size": _INDEX, "sweep": ctypes.c_double, "number_hashes": _INDEX}
_SIGNATURES = {
    "scratch_size": [_POINTER],
    "times_vector": [_POINTER] * 3,
    "cross": [_POINTER] * 3,
    "sweep": [_POINTER, _POINTER, ctypes.c_int, *[_POINTER] * 9],
    "gram": [_POINTER] * 4,
    "variances": [_POINTER] * 4,
    "extremes": [_POINTER] * 2,
    "add_cross_by": [_POINTER] * 4,
    "add_gram_by": [_POINTER] * 5,
    "add_squares_by": [*[_POINTER] * 4, _INDEX, _POINTER, _POINTER],
    "add_powers": [_INDEX, *[_POINTER] * 6],
    "stir": [_POINTER, _INDEX, _INDEX, _INDEX, _POINTER],
    "number_hashes": [_POINTER, _INDEX, _POINTER, ctypes.c_int, _POINTER, _POINTER],
}


class DesignStruct(ctypes.Structure):
    _fields_ = (
        *((name, _INDEX) for name in ("rows", "dense", "terms", "width", "stride")),
        *((name, _POINTER) for name in ("raw", "centre", "scales", "cells")),
    )


class FamilyStruct(ctypes.Structure):
    _fields_ = (("variance", ctypes.c_int), ("link", ctypes.c_int), ("parameter", ctypes.c_double))


def variants() -> list[str]:
    """Those that this processor can run, the fastest first."""
    try:
        has = import_module("numpy._core._multiarray_umath").__cpu_features__
    except (ImportError, AttributeError):
        return ["base"]
    needs = {"avx512": ["AVX512_SKX"], "avx2": ["AVX2", "FMA3"], "base": []}
    return [name for name, features in needs.items() if all(map(has.get, features))]


def load(variant: str) -> ctypes.CDLL | None:
    """A build is named after its source's checksum, so an outdated one is never loaded."""
    with suppress(OSError):
        checksum = zlib.crc32(b"".join(map(Path.read_bytes, sorted(_FOLDER.glob("*.[ch]")))))
        library = ctypes.CDLL(str(_FOLDER / f"kernels-{checksum:08x}-{variant}.so"))
        for name, arguments in _SIGNATURES.items():
            function = getattr(library, name)
            function.argtypes = arguments
            function.restype = _RETURNS.get(name)
        return library
    return None


KERNELS = (
    None if os.environ.get("PASA_NO_KERNELS") else next(filter(None, map(load, variants())), None)
)
