"""Factor information matrices whose columns may differ wildly in scale, or be dependent."""

import numpy as np

from pasa_core.basics.arrays import Floats, Ints, Mask

# A column is dependent when the others explain all but this share of its sum of squares.
_DEPENDENT = 1e-11
# What rounding can leave unexplained, for each unit of the combination's squared size. It is some
# fifty times a double's precision.
_ROUNDING = 1e-14
# A smaller coefficient in a dependency is taken for 0. R's `lm` has the same tolerance.
_NEGLIGIBLE = 1e-7
# Cholesky pivots above this leave 1e-6 of a column unexplained, which is far from `_DEPENDENT`.
_CLEAR_PIVOT = 1e-3
# After each failure of Cholesky's method, the next of these is added to the unit diagonal.
_JITTERS = (1e-13, 1e-11, 1e-9, 0.0)
# Up to this size, splitting a triangle is not worth the extra calls.
_SMALL_TRIANGLE = 48


def _unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    """The matrix scaled to have 1s on its diagonal, and the scale of each column."""
    diagonal = matrix.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return matrix / scale / scale[:, None], scale


def _invert_lower(lower: Floats) -> Floats:
    """Invert a lower triangle by halves, since NumPy's inverse does six times the work needed."""
    if len(lower) <= _SMALL_TRIANGLE:
        return np.linalg.inv(lower).astype(np.float64, copy=False)
    half = len(lower) // 2
    result = np.zeros_like(lower)
    top = _invert_lower(lower[:half, :half])
    bottom = _invert_lower(lower[half:, half:])
    result[:half, :half] = top
    result[half:, half:] = bottom
    result[half:, :half] = -bottom @ lower[half:, :half] @ top
    return result


def inverse_root(information: Floats, free: Ints | None = None) -> Floats | None:
    """R such that R'R inverts the information on the free columns and is 0 elsewhere.

    None if the matrix is not positive definite, beyond rounding.
    """
    scaled, scale = _unit_diagonal(information if free is None else information[free][:, free])
    if not np.isfinite(scaled.sum()):
        return None
    for jitter in _JITTERS:
        try:
            root = _invert_lower(np.linalg.cholesky(scaled).astype(np.float64, copy=False)) / scale
        except np.linalg.LinAlgError:
            scaled = scaled + jitter * np.eye(len(scale))
            continue
        if free is None:
            return root
        wide = np.zeros((len(free), len(information)))
        wide[:, free] = root
        return wide
    return None


def _is_clearly_positive(scaled: Floats) -> bool:
    """Whether no column is anywhere near dependent, which spares the slower searches."""
    try:
        return bool(np.all(np.linalg.cholesky(scaled).diagonal() > _CLEAR_PIVOT))
    except np.linalg.LinAlgError:
        return False


def dependencies(information: Floats, columns: Ints) -> tuple[Mask, Floats]:
    """Which columns depend on earlier ones, and for each a row u with Xu = 0."""
    scaled, scale = _unit_diagonal(information[columns][:, columns])
    dependent = np.zeros(len(columns), dtype=bool)
    if _is_clearly_positive(scaled):
        return dependent, np.zeros((0, len(information)))
    # Gram-Schmidt, in order: `residual` is the combination that is column j less its regression on
    # the independent columns before it.
    root = np.zeros_like(scaled)
    combinations = []
    for j in range(len(columns)):
        residual = np.zeros(len(columns))
        residual[:j] = -(root[:j, :j] @ scaled[:j, j]) @ root[:j, :j]
        residual[j] = 1
        unexplained = residual @ scaled @ residual
        dependent[j] = unexplained <= max(_DEPENDENT, _ROUNDING * np.abs(residual).sum() ** 2)
        if dependent[j]:
            combinations.append(np.where(np.abs(residual) > _NEGLIGIBLE, residual, 0) / scale)
        else:
            root[j] = residual / np.sqrt(unexplained)
    directions = np.zeros((len(combinations), len(information)))
    directions[:, columns] = np.reshape(combinations, (len(combinations), len(columns)))
    return dependent, directions


def squared_distance(vector: Floats, matrix: Floats) -> tuple[float, int]:
    """v'M⁺v and the rank of M, for a symmetric M that may be singular."""
    used = np.flatnonzero(matrix.diagonal())
    if len(used) == 1:
        variance = matrix[used[0], used[0]]
        return (float(vector[used[0]] ** 2 / variance), 1) if variance > 0 else (0.0, 0)
    scaled, scale = _unit_diagonal(matrix[used][:, used])
    vector = vector[used]
    if _is_clearly_positive(scaled):
        return float(vector / scale @ np.linalg.solve(scaled, vector / scale)), len(used)
    values, vectors = np.linalg.eigh(scaled)
    is_nonzero = values > _DEPENDENT * max(1, len(vector))
    components = ((vector / scale) @ vectors)[is_nonzero]
    return float((components**2 / values[is_nonzero]).sum()), int(is_nonzero.sum())
