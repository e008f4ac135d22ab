"""Find how skewed the residuals are, and what carries that into an estimate."""

from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import TINY, Floats
from pasa_core.combining.correction import Solution
from pasa_core.combining.pool import Pool
from pasa_core.folding.outcomes import CentralMoments
from pasa_core.numerics.objective import BatchFit
from pasa_core.support.skewness import Skewness
from pasa_core.support.verdicts import LEAST_SKEWNESS

# Up to this many columns the cubic form is kept whole. It takes a pass over the rows for each.
_WIDEST_CUBED = 16
# The third moment within cells is found by subtraction. If the outcome varies this many times as
# much as the residuals do, the sample's noise would swamp it. The figure is a judgement.
_MOST_EXPLAINED = 4


class _Residuals(NamedTuple):
    """The residuals of the rows and cells at hand.

    Every array has an entry for each of them, which is 0 if it is separated.
    """

    weight: Floats  # the prior weight, times the rows that a sampled one stands for
    y: Floats
    residual: Floats  # y − μ
    spread: Floats  # Σw(y − ȳ)² within a cell, counted as `weight` is
    precision: Floats  # 1/√variance(μ)
    records: Floats


def find_skewness(pool: Pool, solution: Solution) -> Skewness | None:
    """Gather what tells an estimate's skewness. None if none can be skewed enough to matter."""
    fits = solution.point.fits
    inverse = solution.inverse
    if not fits or not np.isfinite(inverse).all():
        return None
    by_batch = [_residuals(pool, fit) for fit in fits]
    at_hand = _Residuals(*map(np.concatenate, zip(*by_batch, strict=True)))
    skewness, dispersion = _pooled(pool, at_hand)

    # A record's weight in an estimate is √w·x'Vl, where w is its own share of the information.
    weights = [fit.likelihood.weight for fit in fits]
    roots = [
        np.sqrt(w / np.maximum(residuals.records, TINY))
        for w, residuals in zip(weights, by_batch, strict=True)
    ]
    designs = [fit.batch.design for fit in fits]
    reaches = [
        root * np.sqrt(np.maximum(design.variances(inverse), 0))
        for root, design in zip(roots, designs, strict=True)
    ]
    if not abs(skewness) * max(reach.max() for reach in reaches) > LEAST_SKEWNESS:
        return None
    if len(inverse) > _WIDEST_CUBED:
        grams = (d.gram(w * reach) for d, w, reach in zip(designs, weights, reaches, strict=True))
        return Skewness(skewness, inverse, dispersion, None, inverse @ sum(grams) @ inverse)
    cubes = np.zeros((len(inverse),) * 3)
    for design, weight, root in zip(designs, weights, roots, strict=True):
        for square, direction in zip(cubes, inverse, strict=True):
            square += design.gram(weight * root * design.times(direction))
    return Skewness(skewness, inverse, dispersion, inverse @ cubes @ inverse, None)


def _residuals(pool: Pool, fit: BatchFit) -> _Residuals:
    batch = fit.batch
    ones = np.ones(len(fit.eta))
    weight = ones if batch.weight is None else batch.weight
    mean = pool.family.link.mean(fit.eta)
    precision = 1 / np.sqrt(np.maximum(pool.family.variance(mean), TINY))
    return _Residuals(
        weight=weight,
        y=batch.rows.y,
        residual=np.where(weight > 0, batch.rows.y - mean, 0),
        spread=batch.counted(0 * ones if batch.within is None else batch.within.spread),
        precision=np.where(weight > 0, precision, 0),
        records=batch.counted(batch.rows.records),
    )


def _pooled(pool: Pool, at_hand: _Residuals) -> tuple[float, float]:
    """The skewness and the variance of the Pearson residuals of all rows."""
    weight, _, residual, spread, precision, records = at_hand
    squares = weight * residual**2
    second = float(precision**2 @ (squares + spread))
    third = float(precision**2 @ (precision * residual * (squares + 3 * spread)))
    if (within := spread.sum()) > 0:
        third += _third_within_cells(pool, at_hand) * (precision**2 @ spread / within) ** 1.5
    if not second > 0:
        return 0.0, 0.0
    return third * np.sqrt(weight.sum()) / second**1.5, second / records.sum()


def _third_within_cells(pool: Pool, at_hand: _Residuals) -> float:
    """Σw(y − ȳ)³ within the cells, which do not keep it themselves."""
    weight, y, residual, spread, _, _ = at_hand
    whole = _outcome_moments(pool)
    if whole is None:
        # State from before format 3 lacks it. This is the least that it can be if y is never
        # negative, and is exact for outcomes of 0 and 1.
        mean = np.maximum(np.abs(y), TINY)
        return float(spread @ np.clip(spread / np.maximum(weight * mean, TINY) - mean, 0, 1e100))
    unexplained = weight @ residual**2 + spread.sum()
    if pool.folded and whole.second > _MOST_EXPLAINED * unexplained:
        return 0.0
    deviation = y - whole.mean
    return whole.third - float(deviation @ (weight * deviation**2 + 3 * spread))


def _outcome_moments(pool: Pool) -> CentralMoments | None:
    """The outcome's moments over all rows, or None if some summary lacks them."""
    total = CentralMoments()
    for summary in (aligned.placed.summary for aligned in pool.summaries):
        if summary.outcome_moments is None:
            return None
        total += summary.outcome_moments
        if summary.tail is not None:
            total += CentralMoments.of(summary.tail)
    return total
