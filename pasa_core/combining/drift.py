"""Whether the coefficients move within a window: its early half against its late half."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pasa_core.basics.arrays import Floats, Ints, Mask
from pasa_core.combining.agreement import ScoreComparison
from pasa_core.combining.uncertainty import quadratic_forms
from pasa_core.data.coding import Coding
from pasa_core.numerics.factorise import dependencies, inverse_root
from pasa_core.numerics.quadratic import Quadratic

# A half's coefficient is one Newton step from the window's, and normal only if it is well
# determined. Past this many times the window's variance, the half has hardly seen the term.
_BARELY_SEEN = 10


class DriftTest(NamedTuple):
    """Late less early, for each coefficient, and NaN where a half cannot tell. The intercept
    stands for the general level. `p_value` allows for the number of tests."""

    changes: Floats
    errors: Floats
    p_value: float


def find_drift(
    comparison: ScoreComparison,
    panes: Sequence[int],
    coding: Coding,
    inflation: Floats,
    plain: bool,
) -> DriftTest | None:
    """`inflation` is each coefficient's variance over the model's own. If the errors are `plain`,
    the panes are also compared one by one, which notices a sudden change sooner."""
    distinct = np.unique(panes)
    if len(distinct) < 2:
        return None
    late = (np.asarray(panes) >= distinct[len(distinct) // 2]).astype(np.intp)
    halves = comparison.quadratics(late)
    contrasts, known = _contrasts(comparison, halves, coding)
    changes = sum(half.gradient @ c for half, c in zip(halves, contrasts, strict=True))
    variances, df = _variances(comparison, late, halves, contrasts, inflation)
    errors = np.sqrt(np.where(known & (variances > 0), variances, np.nan))
    tests = int(np.isfinite(errors).sum())
    if not tests or df < 1:
        return None
    p_value = 2 * tests * float(special.stdtr(df, -np.nanmax(np.abs(changes) / errors)))
    if plain and len(distinct) > 2 and (each := comparison.agreement(panes)):
        p_value = 2 * min(p_value, each.p_value)
    return DriftTest(np.where(np.isfinite(errors), changes, np.nan), errors, min(1.0, p_value))


def _contrasts(
    comparison: ScoreComparison, halves: list[Quadratic], coding: Coding
) -> tuple[Floats, Mask]:
    """[half, column, coefficient]: what each half's score is multiplied by to give a change."""
    free, inverse = comparison.free, comparison.inverse
    known, contrasts = np.ones(len(coding.names), bool), []
    for sign, half in zip((-1, 1), halves, strict=True):
        dependent, directions = dependencies(half.information, free)
        root = inverse_root(half.information, free[~dependent])
        own = 0 * inverse if root is None else root.T @ root
        known &= ~coding.touched(directions) & (root is not None)
        known &= quadratic_forms(coding.report.T, own) < _BARELY_SEEN * quadratic_forms(
            coding.report.T, inverse
        )
        contrasts.append(sign * own @ coding.report.T)
    found = np.array(contrasts)
    if coding.columns[0] == 0:
        # The intercept alone is far from the data. Take a shift of every late row's η instead.
        late = halves[1].information
        found[:, :, 0] = -inverse @ late[0]
        found[1, 0, 0] += 1
        left = late[0, 0] - late[0] @ inverse @ late[0]
        known[0] = _BARELY_SEEN**2 * left > late[0, 0]
        found[:, :, 0] /= left
    return found, known


def _variances(
    comparison: ScoreComparison,
    late: Ints,
    halves: list[Quadratic],
    contrasts: Floats,
    inflation: Floats,
) -> tuple[Floats, float]:
    if (clusters := comparison.clusters) is None:
        own = sum(
            quadratic_forms(c, half.information) for c, half in zip(contrasts, halves, strict=True)
        )
        return own * comparison.dispersion * np.fmax(inflation, 1), np.inf
    each = (clusters.by(late) @ contrasts).sum(axis=0)
    return len(each) * each.var(axis=0, ddof=1), len(each) - 1
