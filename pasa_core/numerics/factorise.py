"""Factor information matrices whose columns may differ wildly in scale, or be dependent."""

import numpy as np

from pasa_core.basics.arrays import Floats, Ints, Mask

# A column is dependent when the others explain all but this share of its sum of squares.
_DEPENDENT = 1e-11
_ROUNDING = 1e-14
_NEGLIGIBLE = 1e-7


def _unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    diagonal = matrix.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return matrix / scale / scale[:, None], scale


def _invert_lower(lower: Floats) -> Floats:
    """By halves, because NumPy's inverse does six times the work a triangle needs."""
    if len(lower) <= 48:
        return np.linalg.inv(lower).astype(np.float64, copy=False)
    half = len(lower) // 2
    result = np.zeros_like(lower)
    result[:half, :half] = top = _invert_lower(lower[:half, :half])
    result[half:, half:] = bottom = _invert_lower(lower[half:, half:])
    result[half:, :half] = -bottom @ lower[half:, :half] @ top
    return result


def inverse_root(information: Floats, free: Ints | None = None) -> Floats | None:
    """R such that R'R inverts the information on the free columns and is 0 elsewhere.

    None if the matrix is not positive definite, beyond rounding.
    """
    scaled, scale = _unit_diagonal(information if free is None else information[free][:, free])
    if not np.isfinite(scaled.sum()):
        return None
    for jitter in (1e-13, 1e-11, 1e-9, 0.0):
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
    try:
        return bool(np.all(np.linalg.cholesky(scaled).diagonal() > 1e-3))
    except np.linalg.LinAlgError:
        return False


def dependencies(information: Floats, columns: Ints) -> tuple[Mask, Floats]:
    """Which columns depend on earlier ones, and for each a row u with Xu = 0."""
    scaled, scale = _unit_diagonal(information[columns][:, columns])
    dependent = np.zeros(len(columns), dtype=bool)
    if _is_clearly_positive(scaled):
        return dependent, np.zeros((0, len(information)))
    root, found = np.zeros_like(scaled), []
    for j in range(len(columns)):
        residual = np.zeros(len(columns))
        residual[:j] = -(root[:j, :j] @ scaled[:j, j]) @ root[:j, :j]
        residual[j] = 1
        left = residual @ scaled @ residual
        dependent[j] = left <= max(_DEPENDENT, _ROUNDING * np.abs(residual).sum() ** 2)
        if dependent[j]:
            found.append(np.where(np.abs(residual) > _NEGLIGIBLE, residual, 0) / scale)
        else:
            root[j] = residual / np.sqrt(left)
    directions = np.zeros((len(found), len(information)))
    directions[:, columns] = np.reshape(found, (len(found), len(columns)))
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
    real = values > _DEPENDENT * max(1, len(vector))
    return float((((vector / scale) @ vectors)[real] ** 2 / values[real]).sum()), int(real.sum())
