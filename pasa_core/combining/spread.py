"""Dispersion and the robust covariance, corrected by the sample as the estimate is."""

from typing import NamedTuple

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.combining.coding import Coding
from pasa_core.combining.correction import Solution
from pasa_core.combining.pool import Pool
from pasa_core.numerics.factorise import squared_distance


class Spread(NamedTuple):
    """`error` is the relative sampling error of the standard errors."""

    dispersion: float
    covariance: Floats
    error: float


def find_spread(pool: Pool, solution: Solution, coding: Coding, deviance: float, df: int) -> Spread:
    dispersion, error = 1.0, 0.0
    if pool.family.estimates_dispersion:
        pearson, error = (deviance, 0.0) if pool.family.linear else _pearson(pool, solution)
        dispersion = pearson / df if df > 0 else np.nan
    if pool.model.robust:
        covariance, error = _sandwich(pool, solution, coding)
        return Spread(dispersion, covariance if df > 0 else np.nan * covariance, error)
    return Spread(dispersion, dispersion * solution.inverse, max(error, _left_out_error(solution)))


def _left_out_error(solution: Solution) -> float:
    """A bound on what is added by taking separated rows' information out through the sample."""
    variance = 0.0
    for kept, fit in zip(solution.kept, solution.point.fits, strict=True):
        if kept.folded is None or kept.multiples is None:
            continue
        doubt = (1 - 1 / kept.multiples) * (fit.batch.weight == 0)
        if doubt.any():
            shares = kept.folded.weight * kept.batch.design.variances(solution.inverse)
            variance += float(doubt @ shares**2)
    return float(np.sqrt(variance)) / 2


def _pearson(pool: Pool, solution: Solution) -> tuple[float, float]:
    unkept = 0.0 if solution.sample_alone else sum(summary.pearson for summary in pool.summaries)
    at_hand = variance = 0.0
    for kept, fit in zip(solution.kept, solution.point.fits, strict=True):
        change = fit.likelihood.pearson
        at_hand += change.sum()
        if kept.folded is not None:
            unkept -= kept.folded.pearson.sum()
            change = change - kept.folded.pearson
        if kept.multiples is not None:
            variance += float((1 - 1 / kept.multiples) @ change**2)
    # If the sample's noise makes the sum negative, the sample alone is the better guide.
    pearson = at_hand + unkept if at_hand + unkept > 0 else at_hand
    return pearson, np.sqrt(variance) / (2 * pearson) if pearson else 0.0


def _sandwich(pool: Pool, solution: Solution, coding: Coding) -> tuple[Floats, float]:
    bread = solution.inverse
    at_hand, unkept = np.zeros_like(bread), np.zeros_like(bread)
    for part in [] if solution.sample_alone else pool.parts:
        if part.summary is not None and part.summary.meat is not None:
            unkept += part.embedding.products(part.summary.meat)
    influence = bread @ coding.report.T
    variance: Floats = np.zeros(len(coding.names))
    for kept, fit in zip(solution.kept, solution.point.fits, strict=True):
        design, multiples = kept.batch.design, 1.0 if kept.multiples is None else kept.multiples
        change = fit.likelihood.score**2 / multiples
        at_hand += design.gram(change)
        if kept.folded is not None:
            unkept -= design.gram(kept.folded.score**2 / multiples)
            change = change - kept.folded.score**2 / multiples
        if kept.multiples is not None:
            spread = (design.times_matrix(influence) ** 2 * change) ** 2
            variance += spread @ (1 - 1 / kept.multiples)
    meat: Floats = at_hand + unkept
    if (np.einsum("ij,ij->j", influence, meat @ influence) < 0).any():
        meat = at_hand
    squares = np.einsum("ij,ij->j", influence, meat @ influence)
    errors = np.sqrt(variance)[squares > 0] / (2 * squares[squares > 0])
    return bread @ meat @ bread, float(errors.max(initial=0))


def paper_scales(pool: Pool) -> tuple[list[float], float]:
    """The published combine weighs block k by 1/φ_k. Gives each φ/φ_k, and that common φ."""
    sums = []
    for summary in pool.summaries:
        own = summary.quadratic
        explained, rank = squared_distance(own.gradient, own.information)
        pearson = own.deviance - explained if pool.family.linear else summary.pearson
        sums.append((max(pearson, 0.0), max(summary.outcomes.n - rank, 0)))
    df = sum(df for _, df in sums)
    common = sum(pearson for pearson, _ in sums) / df if df else np.nan
    return [common * df / pearson if df and pearson else 1.0 for pearson, df in sums], common
