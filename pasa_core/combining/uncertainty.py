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
    """How uncertain the estimate is. The covariance is in the internal columns."""

    dispersion: float
    covariance: Floats
    # The relative error that sampling adds to the standard errors or the dispersion.
    sampling_error: float


def find_uncertainty(
    pool: Pool, solution: Solution, coding: Coding, deviance: float, df: int
) -> Uncertainty:
    """The dispersion, and the model's own covariance or the robust one."""
    dispersion = 1.0
    errors = [_information_error(pool, solution, coding)]
    if pool.family.estimates_dispersion:
        pearson, error = (deviance, 0.0) if pool.family.linear else _pearson(pool, solution)
        dispersion = pearson / df if df > 0 else np.nan
        errors.append(error)
    if not pool.plan.robust:
        return Uncertainty(dispersion, dispersion * solution.inverse, max(errors))
    covariance, error = _sandwich(pool, solution, coding)
    if df <= 0:
        covariance = np.nan * covariance
    return Uncertainty(dispersion, covariance, max(*errors, error))


def relative_error(noise: Floats, variances: Floats) -> float:
    """The largest relative error of any standard error.

    `noise` is the variance that sampling adds to each of the `variances`.
    """
    is_positive = variances > 0
    return float((np.sqrt(noise[is_positive]) / (2 * variances[is_positive])).max(initial=0))


def _information_error(pool: Pool, solution: Solution, coding: Coding) -> float:
    """The relative error that sampling adds to the standard errors through the information.

    The weights are corrected through the sample too, and they move with the estimate's error. Both
    matter where few rows inform a coefficient, as in a level with one event.
    """
    if pool.family.linear or not (pool.folded and pool.corrects):
        return 0.0
    influence = solution.inverse @ coding.report.T

    def sums(pair: tuple[RowsAtHand, BatchFit]) -> Floats:
        part, fit = pair
        design = part.batch.design
        weight = fit.likelihood.weight
        change = weight if part.at_anchors is None else weight - part.at_anchors.weight
        moved = weight * (design.variances(solution.noise) if pool.family.separable else 0.0)
        chance = 0.0 if part.chance_unsampled is None else part.chance_unsampled
        return design.powers_along(influence, moved, chance * change**2)

    through_beta, through_sample = np.sum(list(pool.mapper(sums, solution.pairs)), axis=0)
    variances = np.einsum("ij,ji->i", coding.report, influence)
    return relative_error(through_sample + np.abs(through_beta) * variances, variances)


def _pearson(pool: Pool, solution: Solution) -> tuple[float, float]:
    """Pearson's χ² over all rows, and the relative error that sampling adds to its root."""
    unsampled = 0.0 if solution.sample_alone else sum(sums.pearson for sums, _ in pool.folded)
    at_hand = variance = 0.0
    for part, fit in solution.pairs:
        change = fit.batch.pearson(fit.eta, fit.likelihood)
        at_hand += change.sum()
        if part.at_anchors is not None and part.anchors is not None:
            folded = part.batch.pearson(part.anchors, part.at_anchors)
            unsampled = unsampled - folded.sum()
            change = change - folded
        if part.chance_unsampled is not None:
            variance += float(part.chance_unsampled @ change**2)
    # If the sample's noise makes the sum negative, the sample alone is the better guide.
    pearson = at_hand + unsampled if at_hand + unsampled > 0 else at_hand
    error = np.sqrt(variance) / (2 * pearson) if pearson else 0.0
    return pearson, error


def _sandwich(pool: Pool, solution: Solution, coding: Coding) -> tuple[Floats, float]:
    """The robust (HC0) covariance, and the relative error that sampling adds to its errors."""
    bread = solution.inverse
    at_hand = np.zeros_like(bread)
    unsampled = np.zeros_like(bread)
    if not solution.sample_alone:
        for sums, embedding in pool.folded:
            if sums.meat is not None:
                unsampled += embedding.products(sums.meat)
    influence = bread @ coding.report.T
    noise: Floats = np.zeros(len(coding.names))
    for part, fit in solution.pairs:
        design = part.batch.design
        change = fit.batch.squared_scores(fit.eta, fit.likelihood)
        at_hand += design.gram(change)
        if part.at_anchors is not None and part.anchors is not None:
            folded = part.batch.squared_scores(part.anchors, part.at_anchors)
            unsampled = unsampled - design.gram(folded)
            change = change - folded
        if part.chance_unsampled is not None:
            noise += design.powers_along(influence, 0 * change, part.chance_unsampled * change**2)[
                1
            ]
    meat: Floats = at_hand + unsampled
    if (quadratic_forms(influence, meat) < 0).any():
        meat = at_hand  # The sample's noise must not make a variance negative.
    return bread @ meat @ bread, relative_error(noise, quadratic_forms(influence, meat))


def quadratic_forms(directions: Floats, matrix: Floats) -> Floats:
    """u'Mu for each column u of `directions`, which is a variance if M is a covariance."""
    forms: Floats = np.einsum("ij,ij->j", directions, matrix @ directions)
    return forms


def paper_scales(pool: Pool) -> tuple[list[float], float]:
    """The published estimator's weight for each summary, and the dispersion φ of them all.

    It weighs summary k by φ/φ_k, where φ_k is that summary's own dispersion.
    """
    statistics = []
    for sums, _ in pool.folded:
        quadratic = sums.quadratic
        explained, rank = squared_distance(quadratic.gradient, quadratic.information)
        pearson = quadratic.deviance - explained if pool.family.linear else sums.pearson
        statistics.append((max(pearson, 0.0), max(sums.outcomes.n - rank, 0)))
    df = sum(df for _, df in statistics)
    common = sum(pearson for pearson, _ in statistics) / df if df else np.nan
    return [common * df / pearson if df and pearson else 1.0 for pearson, df in statistics], common
