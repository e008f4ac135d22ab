"""The columns of a batch whose records were read in two ways."""

import numpy as np

from pasa_core.arrays import Ints
from pasa_core.data.columns import Columns, Faults, Labels, Numbers, Texts


class MergedColumns:
    """`order` picks from the first's records followed by the second's."""

    def __init__(self, first: Columns, second: Columns, order: Ints) -> None:
        self.size, self._parts, self._order = len(order), (first, second), order

    def numbers(self, name: str) -> Numbers:
        a, b = (part.numbers(name) for part in self._parts)
        return Numbers(np.concatenate([a.values, b.values])[self._order], self._faults(a, b))

    def labels(self, name: str) -> Labels:
        a, b = (part.labels(name) for part in self._parts)
        codes = np.concatenate([a.codes, b.codes + len(a.levels)])[self._order]
        return Labels(codes, a.levels + b.levels, self._faults(a, b))

    def texts(self, name: str) -> Texts:
        return Texts.of(self.labels(name))

    def _faults(self, *found: Numbers | Labels) -> Faults | None:
        if all(each.faults is None for each in found):
            return None
        parts = [
            np.zeros(len(each[0]), np.uint8) if each.faults is None else each.faults
            for each in found
        ]
        return np.concatenate(parts)[self._order]
