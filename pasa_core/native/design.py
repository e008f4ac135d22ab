"""The design matrix with compiled products, which run without the interpreter's lock."""

import ctypes
from typing import Any

import numpy as np

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.data.design import Design, Sweep
from pasa_core.data.layout import Layout
from pasa_core.data.rows import Rows
from pasa_core.glm.families import Family, Likelihood
from pasa_core.kernels.columns import Addresses, address
from pasa_core.kernels.library import KERNELS, DesignStruct, SweepStruct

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


def is_compiled(family: Family) -> bool:
    return family.variance_kind[0] in _VARIANCES and family.link.name in _LINKS


class SweepCall:
    """The `Sweep` of sweep.c, with the arrays that it points to."""

    def __init__(
        self,
        design: Design,
        family: Family,
        beta: Floats,
        rows: Rows,
        weight: Floats | None,
        whole: bool,
    ) -> None:
        (kind, parameter), width, n = family.variance_kind, design.width, len(design)
        ends = np.array(family.ends if family.separable else ())
        given = [v if v is None else _doubles(v, n) for v in (rows.y, weight, rows.offset)]
        self._sums = np.zeros((3, width))
        self._information = np.zeros((width, width)) if whole else None
        self._arrays = (ends, _doubles(beta, width), *given, self._sums, self._information)
        codes = _VARIANCES.index(kind), _LINKS.index(family.link.name)
        struct = SweepStruct(*codes, parameter, len(ends), *map(address, self._arrays))
        self.struct = ctypes.byref(struct)

    def found(self, each: Floats, kernels: float) -> Sweep:
        bounding_sums = None if self._information is None else self._sums[1:]
        likelihood = Likelihood(*each[1:])
        return Sweep(each[0], likelihood, kernels, self._sums[0], self._information, bounding_sums)


class CompiledDesign(Design):
    def __init__(self, layout: Layout, rows: Rows, centre: Floats, kernels: ctypes.CDLL) -> None:
        super().__init__(layout, rows, _doubles(centre, layout.dense_width))
        self._kernels = kernels
        self._addresses, cells = Addresses(self._raw, self._n), self._cells
        if len(self._raw) != self._d - 1 or (
            cells.size and cells.view(np.uint32).max() >= self.width
        ):
            raise IndexError("The rows do not belong to the layout.")
        self._struct = ctypes.byref(
            DesignStruct(
                *(self._n, self._d, len(cells), self.width, self._addresses.table),
                *map(address, (self._centre, self._scales, cells)),
            )
        )

    def run(self, kernel: str, *arguments: object) -> Any:
        return getattr(self._kernels, kernel)(self._struct, *arguments)

    def scratch(self) -> Floats:
        """It starts on a cache line."""
        scratch = np.empty(self._kernels.scratch_size(self._struct) + 8)
        return scratch[-address(scratch) % 64 // 8 :]

    def _product(self, kernel: str, given: Floats | None, result: Floats) -> Floats:
        arrays = (given, self.scratch(), result)
        self.run(kernel, *map(address, arrays))
        return result

    def times(self, beta: Floats) -> Floats:
        return self._product("times_vector", _doubles(beta, self.width), np.empty(self._n))

    def cross(self, v: Floats) -> Floats:
        return self._product("cross", _doubles(v, self._n), np.zeros(self.width))

    def gram(self, w: Floats | None) -> Floats:
        w = None if w is None else _doubles(w, self._n)
        return self._product("gram", w, np.zeros((self.width, self.width)))

    def _places(self, groups: Ints, sums: Floats, width: int) -> Ints:
        places = np.ascontiguousarray(groups, np.int64).reshape(self._n)
        fits = sums.flags.carray and sums.dtype == np.float64 and sums.shape[1:] == (width,)
        if not fits or places.view(np.uint64).max(initial=0) >= len(sums):
            raise IndexError("The groups do not belong to the sums.")
        return places

    def add_cross_by(self, v: Floats, groups: Ints, sums: Floats) -> None:
        arrays = (_doubles(v, self._n), self._places(groups, sums, self.width), sums)
        self._kernels.add_cross_by(self._struct, *map(address, arrays))

    def add_gram_by(self, w: Floats, groups: Ints, triangles: Floats) -> None:
        places = self._places(groups, triangles, self.width * (self.width + 1) // 2)
        arrays = (_doubles(w, self._n), places, np.empty(self._d), triangles)
        self._kernels.add_gram_by(self._struct, *map(address, arrays))

    def squares_by(self, w: Floats, groups: Ints, directions: Floats, count: int) -> Floats:
        places = self._places(groups, np.empty((count, 0)), 0)
        return self._powers_along(directions, w, None, places, count)[0]

    def powers_along(self, directions: Floats, w: Floats, v: Floats) -> Floats:
        return np.vstack(self._powers_along(directions, w, _doubles(v, self._n), None, 1))

    def _powers_along(
        self, directions: Floats, w: Floats, v: Floats | None, places: Ints | None, count: int
    ) -> tuple[Floats, Floats]:
        size = directions.shape[1]
        padded = np.zeros((self.width, size + -size % self._kernels.strip_size()))
        padded[:, :size] = directions
        squares, fourths = np.zeros((count, padded.shape[1])), np.zeros(padded.shape[1])
        given, found = (
            (_doubles(w, self._n), v, places, padded),
            (self.scratch(), squares, fourths),
        )
        self._kernels.add_powers_along(
            self._struct, *map(address, given), padded.shape[1], *map(address, found)
        )
        return squares[:, :size], fourths[:size]

    def sweep(
        self, family: Family, beta: Floats, rows: Rows, weight: Floats | None, whole: bool
    ) -> Sweep:
        if not is_compiled(family):
            return super().sweep(family, beta, rows, weight, whole)
        call, each = SweepCall(self, family, beta, rows, weight, whole), np.empty((4, self._n))
        arrays = (self.scratch(), each)
        return call.found(each, self.run("sweep", call.struct, *map(address, arrays)))

    def variances(self, covariance: Floats) -> Floats:
        return self._product("variances", _doubles(covariance, self.width**2), np.empty(self._n))

    def _dense_extremes(self) -> Floats:
        result = np.empty(self._d)
        self._kernels.extremes(self._struct, address(result))
        return result
