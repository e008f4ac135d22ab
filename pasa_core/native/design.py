"""The design matrix with compiled products, which run without the interpreter's lock."""

import ctypes
from typing import Any

import numpy as np

from pasa_core.arrays import Floats, Ints
from pasa_core.data.design import Design, Sweep
from pasa_core.data.layout import Layout
from pasa_core.data.rows import Rows
from pasa_core.families import Family, Likelihood
from pasa_core.native.library import KERNELS, DesignStruct, FamilyStruct

# In the order that likelihood.h has them. Any other family or link is left to NumPy.
_VARIANCES = ("constant", "binomial", "negative_binomial", "power")
_LINKS = (
    *("identity", "log", "logit", "probit", "cloglog", "cauchit"),
    *("inverse", "inverse_squared", "sqrt"),
)


def make_design(layout: Layout, rows: Rows, centre: Floats) -> Design:
    if KERNELS is None:
        return Design(layout, rows, centre)
    return CompiledDesign(layout, rows, centre, KERNELS)


def _doubles(array: Floats, *shape: int) -> Floats:
    """C trusts what it is given, so every array's type, order and size are settled here."""
    return np.ascontiguousarray(array, np.float64).reshape(shape)


def _address(array: Any) -> int | None:
    return None if array is None else array.ctypes.data


class CompiledDesign(Design):
    def __init__(self, layout: Layout, rows: Rows, centre: Floats, kernels: ctypes.CDLL) -> None:
        super().__init__(layout, rows, _doubles(centre, layout.dense_width))
        self._kernels, self._n = kernels, len(rows)
        raw = self._raw
        if raw.dtype != np.float64 or raw.strides[1] != 8 or not raw.flags.aligned:
            self._raw = raw = np.array(raw, np.float64, order="C")
        cells = self._cells
        if raw.shape != (self._d - 1, self._n) or (
            cells.size and cells.view(np.uint32).max() >= self.width
        ):
            raise IndexError("The rows do not belong to the layout.")
        self._struct = ctypes.byref(
            DesignStruct(
                *(self._n, self._d, len(cells), self.width, raw.strides[0] // 8),
                *(raw.ctypes.data, self._centre.ctypes.data),
                _address(self._scales),
                cells.ctypes.data,
            )
        )

    def _scratch(self) -> Floats:
        """It starts on a cache line."""
        scratch = np.empty(self._kernels.scratch_size(self._struct) + 8)
        return scratch[-scratch.ctypes.data % 64 // 8 :]

    def times(self, beta: Floats) -> Floats:
        beta, result = _doubles(beta, self.width), np.empty(self._n)
        self._kernels.times_vector(self._struct, beta.ctypes.data, result.ctypes.data)
        return result

    def cross(self, v: Floats) -> Floats:
        v, result = _doubles(v, self._n), np.zeros(self.width)
        self._kernels.cross(self._struct, v.ctypes.data, result.ctypes.data)
        return result

    def gram(self, w: Floats | None) -> Floats:
        w = None if w is None else _doubles(w, self._n)
        result, scratch = np.zeros((self.width, self.width)), self._scratch()
        self._kernels.gram(self._struct, *map(_address, (w, scratch, result)))
        return result

    def _places(self, groups: Ints, sums: Floats, width: int) -> Ints:
        places = np.ascontiguousarray(groups, np.int64).reshape(self._n)
        fits = sums.flags.carray and sums.dtype == np.float64 and sums.shape[1:] == (width,)
        if not fits or places.view(np.uint64).max(initial=0) >= len(sums):
            raise IndexError("The groups do not belong to the sums.")
        return places

    def add_cross_by(self, v: Floats, groups: Ints, sums: Floats) -> None:
        arrays = (_doubles(v, self._n), self._places(groups, sums, self.width), sums)
        self._kernels.add_cross_by(self._struct, *map(_address, arrays))

    def add_gram_by(self, w: Floats, groups: Ints, triangles: Floats) -> None:
        places = self._places(groups, triangles, self.width * (self.width + 1) // 2)
        arrays = (_doubles(w, self._n), places, np.empty(self._d), triangles)
        self._kernels.add_gram_by(self._struct, *map(_address, arrays))

    def squares_by(self, w: Floats, groups: Ints, directions: Floats, count: int) -> Floats:
        size = directions.shape[1]
        sums, moves = np.zeros((count, size)), np.empty(size)
        places = self._places(groups, sums, size)
        given = (_doubles(w, self._n), places, _doubles(directions, self.width, size))
        self._kernels.add_squares_by(
            self._struct, *map(_address, given), size, moves.ctypes.data, sums.ctypes.data
        )
        return sums

    def sweep(
        self, family: Family, beta: Floats, rows: Rows, weight: Floats | None, whole: bool
    ) -> Sweep:
        kind, parameter = family.variance_kind
        if kind not in _VARIANCES or family.link.name not in _LINKS:
            return super().sweep(family, beta, rows, weight, whole)
        struct = FamilyStruct(_VARIANCES.index(kind), _LINKS.index(family.link.name), parameter)
        ends = np.array(family.ends if family.separable else ())
        given = [None if v is None else _doubles(v, self._n) for v in (rows.y, weight, rows.offset)]
        each, sums = np.empty((4, self._n)), np.zeros((3, self.width))
        information = np.zeros((self.width, self.width)) if whole else None
        arrays = (
            ends,
            _doubles(beta, self.width),
            *given,
            self._scratch(),
            each,
            sums,
            information,
        )
        kernels = self._kernels.sweep(
            self._struct, ctypes.byref(struct), len(ends), *map(_address, arrays)
        )
        restraints = sums[1:] if whole else None
        return Sweep(each[0], Likelihood(*each[1:]), kernels, sums[0], information, restraints)

    def variances(self, covariance: Floats) -> Floats:
        v, result, scratch = _doubles(covariance, self.width**2), np.empty(self._n), self._scratch()
        self._kernels.variances(
            self._struct, v.ctypes.data, scratch.ctypes.data, result.ctypes.data
        )
        return result

    def _dense_extremes(self) -> Floats:
        result = np.empty(self._d)
        self._kernels.extremes(self._struct, result.ctypes.data)
        return result
