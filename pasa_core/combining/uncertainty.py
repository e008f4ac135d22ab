"""The dispersion and the covariance, corrected by the sample as the estimate is."""

from dataclasses import dataclass

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.combining.correction import Solution
from pasa_core.combining.pool import Pool, RowsAtHand
from pasa_core.data.coding import Coding
from pasa_core.numerics.factorise import squared_distance
from pasa_core.numerics.objective import BatchFit


@dataclass(frozen=True)
class Uncertainty:
    dispersion: float
    covariance: Floats
    # The relative error that sampling adds to the standard errors or the dispersion.
    sampling_error: float


def find_uncertainty(
    pool: Pool, solution: Solution, coding: Coding, deviance: float, df: int
) -> Uncertainty:
    dispersion, errors = 1.0, [_information_error(pool, solution, coding)]
    if pool.family.estimates_dispersion:
        pearson, error = (deviance, 0.0) if pool.family.linear else _pearson(pool, solution)
        dispersion, errors = pearson / df if df > 0 else np.nan, [*errors, error]
    if not pool.plan.robust:
        return Uncertainty(dispersion, dispersion * solution.inverse, max(errors))
    covariance, error = _sandwich(pool, solution, coding)
    return Uncertainty(
        dispersion, covariance if df > 0 else np.nan * covariance, max(*errors, error)
    )


def relative_error(noise: Floats, variances: Floats) -> float:
    """The worst standard error's, from the sampling variance of each variance."""
    known = variances > 0
    return float((np.sqrt(noise[known]) / (2 * variances[known])).max(initial=0))


def _information_error(pool: Pool, solution: Solution, coding: Coding) -> float:
    """The weights are corrected through the sample too, and they move with the estimate's error.
    Both matter where few rows inform a coefficient, as in a level with one event."""
    if pool.family.linear or not (pool.folded and pool.corrects):
        return 0.0
    influence = solution.inverse @ coding.report.T

    def sums(pair: tuple[RowsAtHand, BatchFit]) -> Floats:
        kept, fit = pair
        design, weight = kept.batch.design, fit.likelihood.weight
        change = weight if kept.at_anchors is None else weight - kept.at_anchors.weight
        moved = weight * (design.variances(solution.noise) if pool.family.separable else 0.0)
        chance = 0.0 if kept.chance_unsampled is None else kept.chance_unsampled
        return design.powers_along(influence, moved, chance * change**2)

    through_beta, through_sample = np.sum(list(pool.mapper(sums, solution.pairs)), axis=0)
    variances = np.einsum("ij,ji->i", coding.report, influence)
    return relative_error(through_sample + np.abs(through_beta) * variances, variances)


def _pearson(pool: Pool, solution: Solution) -> tuple[float, float]:
    unsampled = 0.0 if solution.sample_alone else sum(sums.pearson for sums, _ in pool.folded)
    at_hand = variance = 0.0
    for kept, fit in solution.pairs:
        change = fit.batch.pearson(fit.eta, fit.likelihood)
        at_hand += change.sum()
        if kept.at_anchors is not None and kept.anchors is not None:
            folded = kept.batch.pearson(kept.anchors, kept.at_anchors)
            unsampled, change = unsampled - folded.sum(), change - folded
        if kept.chance_unsampled is not None:
            variance += float(kept.chance_unsampled @ change**2)
    # If the sample's noise makes the sum negative, the sample alone is the better guide.
    pearson = at_hand + unsampled if at_hand + unsampled > 0 else at_hand
    return pearson, np.sqrt(variance) / (2 * pearson) if pearson else 0.0


def _sandwich(pool: Pool, solution: Solution, coding: Coding) -> tuple[Floats, float]:
    bread = solution.inverse
    at_hand, unsampled = np.zeros_like(bread), np.zeros_like(bread)
    for sums, embedding in [] if solution.sample_alone else pool.folded:
        unsampled += 0 if sums.meat is None else embedding.products(sums.meat)
    influence = bread @ coding.report.T
    noise: Floats = np.zeros(len(coding.names))
    for kept, fit in solution.pairs:
        design, change = kept.batch.design, fit.batch.squared_scores(fit.eta, fit.likelihood)
        at_hand += design.gram(change)
        if kept.at_anchors is not None and kept.anchors is not None:
            folded = kept.batch.squared_scores(kept.anchors, kept.at_anchors)
            unsampled, change = unsampled - design.gram(folded), change - folded
        if kept.chance_unsampled is not None:
            noise += design.powers_along(influence, 0 * change, kept.chance_unsampled * change**2)[
                1
            ]
    meat: Floats = at_hand + unsampled
    if (quadratic_forms(influence, meat) < 0).any():
        meat = at_hand
    return bread @ meat @ bread, relative_error(noise, quadratic_forms(influence, meat))


def quadratic_forms(directions: Floats, matrix: Floats) -> Floats:
    """u'Mu for each column u."""
    found: Floats = np.einsum("ij,ij->j", directions, matrix @ directions)
    return found


def paper_scales(pool: Pool) -> tuple[list[float], float]:
    """The published combine weighs block k by 1/φ_k. Gives each φ/φ_k, and that common φ."""
    each = []
    for sums, _ in pool.folded:
        own = sums.quadratic
        explained, rank = squared_distance(own.gradient, own.information)
        pearson = own.deviance - explained if pool.family.linear else sums.pearson
        each.append((max(pearson, 0.0), max(sums.outcomes.n - rank, 0)))
    df = sum(df for _, df in each)
    common = sum(pearson for pearson, _ in each) / df if df else np.nan
    return [common * df / pearson if df and pearson else 1.0 for pearson, df in each], common
