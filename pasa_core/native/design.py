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
    "identity",
    "log",
    "logit",
    "probit",
    "cloglog",
    "cauchit",
    "inverse",
    "inverse_squared",
    "sqrt",
)


def make_design(layout: Layout, rows: Rows, centre: Floats) -> Design:
    """The rows' design matrix: a compiled one if the kernels are built, or else NumPy's."""
    if KERNELS is None:
        return Design(layout, rows, centre)
    return CompiledDesign(layout, rows, centre, KERNELS)


def _doubles(array: Floats, *shape: int) -> Floats:
    """The array as contiguous doubles of this shape, since C trusts what it is given."""
    return np.ascontiguousarray(array, np.float64).reshape(shape)


def is_compiled(family: Family) -> bool:
    """Whether the kernels know this family and its link."""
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
        with_information: bool,
    ) -> None:
        kind, parameter = family.variance_kind
        width = design.width
        ends = np.array(family.ends if family.separable else ())
        by_row = [
            None if column is None else _doubles(column, len(design))
            for column in (rows.y, weight, rows.offset)
        ]
        self._sums = np.zeros((3, width))  # the gradient, and the two bounding sums
        self._information = np.zeros((width, width)) if with_information else None
        self._arrays = (ends, _doubles(beta, width), *by_row, self._sums, self._information)
        struct = SweepStruct(
            _VARIANCES.index(kind),
            _LINKS.index(family.link.name),
            parameter,
            len(ends),
            *map(address, self._arrays),
        )
        self.struct = ctypes.byref(struct)

    def result(self, by_row: Floats, kernel_sum: float) -> Sweep:
        """What the kernel has found. `by_row` has each row's η, kernel, score and weight."""
        return Sweep(
            eta=by_row[0],
            likelihood=Likelihood(*by_row[1:]),
            kernel_sum=kernel_sum,
            gradient=self._sums[0],
            information=self._information,
            bounding_sums=None if self._information is None else self._sums[1:],
        )


class CompiledDesign(Design):
    """A `Design` whose products run in C. The base class says what each of them means.

    Every array whose address goes to a kernel is first given a name, which keeps it alive.
    """

    def __init__(self, layout: Layout, rows: Rows, centre: Floats, kernels: ctypes.CDLL) -> None:
        super().__init__(layout, rows, _doubles(centre, layout.dense_width))
        self._kernels = kernels
        self._addresses = Addresses(self._raw, self._n)
        cells = self._entry_columns
        has_unknown_column = cells.size > 0 and cells.view(np.uint32).max() >= self.width
        if len(self._raw) != self._d - 1 or has_unknown_column:
            raise IndexError("The rows do not belong to the layout.")
        struct = DesignStruct(
            self._n,
            self._d,
            len(cells),
            self.width,
            self._addresses.table,
            address(self._centre),
            address(self._scales),
            address(cells),
        )
        self._struct = ctypes.byref(struct)

    def run(self, kernel: str, *arguments: object) -> Any:
        """Call a kernel whose first argument is the design."""
        return getattr(self._kernels, kernel)(self._struct, *arguments)

    def scratch(self) -> Floats:
        """Working memory for one call of a kernel, which starts on a 64-byte cache line."""
        scratch = np.empty(self._kernels.scratch_size(self._struct) + 8)
        bytes_to_next_line = -address(scratch) % 64
        return scratch[bytes_to_next_line // 8 :]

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
        """Each row's group, once it is certain that C can add to that row of `sums`."""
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
        padded_size = size + -size % self._kernels.strip_size()  # The kernel takes whole strips.
        padded = np.zeros((self.width, padded_size))
        padded[:, :size] = directions
        squares = np.zeros((count, padded_size))
        fourths = np.zeros(padded_size)
        inputs = (_doubles(w, self._n), v, places, padded)
        outputs = (self.scratch(), squares, fourths)
        self.run("add_powers_along", *map(address, inputs), padded_size, *map(address, outputs))
        return squares[:, :size], fourths[:size]

    def sweep(
        self, family: Family, beta: Floats, rows: Rows, weight: Floats | None, whole: bool
    ) -> Sweep:
        if not is_compiled(family):
            return super().sweep(family, beta, rows, weight, whole)
        call = SweepCall(self, family, beta, rows, weight, with_information=whole)
        scratch = self.scratch()
        by_row = np.empty((4, self._n))
        kernel_sum = self.run("sweep", call.struct, address(scratch), address(by_row))
        return call.result(by_row, kernel_sum)

    def variances(self, covariance: Floats) -> Floats:
        return self._product("variances", _doubles(covariance, self.width**2), np.empty(self._n))

    def _dense_extremes(self) -> Floats:
        result = np.empty(self._d)
        self._kernels.extremes(self._struct, address(result))
        return result
