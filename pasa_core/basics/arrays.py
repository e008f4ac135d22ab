"""Array types shared by the core."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Hashes = NDArray[np.uint64]
# A table's columns: one array, or an array for each, which spares copying them side by side.
ColumnArrays = Floats | tuple[Floats, ...]

# Stands in for 0 under a log or a division, where the result is then multiplied by 0.
TINY = 1e-300


def weighted_sum(values: Floats, weight: Floats | None) -> float:
    """Σ weight·value, where None stands for weights of 1."""
    return float(values.sum() if weight is None else values @ weight)
