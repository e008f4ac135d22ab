"""The steps of the combine, in order."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats, Mask
from pasa_core.combining.agreement import ChiSquared, ScoreComparison
from pasa_core.combining.clustered import ClusterScores, Meat
from pasa_core.combining.correction import Solution, aic_error, best_solution, rough_dispersion
from pasa_core.combining.drift import DriftTest, find_drift
from pasa_core.combining.edges import coefficients_at_edge
from pasa_core.combining.pool import Pool
from pasa_core.combining.separation import Separation, SeparationSearch, looks_separated
from pasa_core.combining.start import Start, find_start
from pasa_core.combining.support import find_support
from pasa_core.combining.uncertainty import (
    Uncertainty,
    find_uncertainty,
    paper_scales,
    quadratic_forms,
)
from pasa_core.data.coding import Coding, make_coding
from pasa_core.errors import DataError
from pasa_core.support.verdicts import Support

# A row that is fitted almost perfectly is a sign of separation once its η has this variance.
_VAGUE = 1.0
# Folded rows lend such an η a false precision. So where the estimate may be a tenth of a standard
# error from the MLE, a far smaller variance is a sign too.
_ROUGH, _VAGUE_IF_ROUGH = 0.1, 0.005


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Vectors and matrices are in the internal columns. Masks are by coefficient."""

    coding: Coding
    beta: Floats
    rank: int
    inverse: Floats  # V, the inverse information
    uncertainty: Uncertainty
    noise: Floats | None  # what sampling adds to β's covariance, or None if that is unknown
    deviance: float
    aic_error: float  # the standard error that sampling adds to the AIC
    df_residual: int
    converged: bool
    exact: bool
    corrected: bool  # whether a sample stood for every folded row
    aliased: Mask
    aliases: Floats  # each u with Xu = 0
    separated: Mask
    separating_directions: Floats  # the directions along which the MLE is at infinity
    checking_move: Floats | None  # as `Separation` has it
    at_edge: Mask
    inflation: Floats  # each coefficient's variance inflation factor
    support: Support
    meat: Meat | None = None
    agreement: ChiSquared | None = None
    drift: DriftTest | None = None

    @property
    def sampling_error(self) -> float:
        """The relative error that sampling adds to the standard errors."""
        return float(np.hypot(self.uncertainty.sampling_error, self.meat.error if self.meat else 0))

    def with_meat(self, meat: Meat) -> "Estimate":
        covariance = meat.covariance(self.inverse, self.rank)
        uncertainty = replace(self.uncertainty, covariance=covariance)
        factor_share = float(np.nan_to_num(1 - 1 / meat.factor(self.rank)))
        support = replace(self.support, factor_share=factor_share)
        return replace(self, meat=meat, uncertainty=uncertainty, support=support)


def estimate(pool: Pool, compare: bool = True, for_tests: bool = True) -> Estimate:
    """`compare` asks for the tests that partitions agree, and that panes do. Without `for_tests`
    only the estimates and their standard errors are wanted, which spares finding their support."""
    common = None
    if pool.plan.paper and pool.family.estimates_dispersion and len(pool.summaries) > 1:
        scales, common = paper_scales(pool)
        pool.rescale(scales)
    coding = make_coding(pool.layout, pool.levels, pool.centre)
    start = find_start(pool, coding)
    solution, separation = _solve(pool, start)
    found = _describe(pool, coding, start, solution, separation, common)

    clusters = ClusterScores(pool, solution) if pool.plan.max_clusters else None
    free = start.free if separation is None else separation.free
    if for_tests:
        found = replace(found, support=find_support(pool, solution, free, clusters))
    if clusters is not None:
        found = found.with_meat(clusters.meat(coding))

    comparable = (
        solution.converged and found.uncertainty.dispersion > 0 and not solution.sample_alone
    )
    if not (compare and comparable and len(pool.summaries) > 1):
        return found
    return _compared(
        pool, found, ScoreComparison(pool, solution, free, found.uncertainty.dispersion, clusters)
    )


def _solve(pool: Pool, start: Start) -> tuple[Solution, Separation | None]:
    if not pool.family.separable:
        return _solve_rest(pool, start, None), None
    search = SeparationSearch(pool, start)
    separation = search.by_cells()
    solution = _solve_rest(pool, start, separation)
    if pool.at_hand and _is_suspect(pool, solution) and (wider := search.by_direction(separation)):
        return _solve_rest(pool, start, wider), wider
    return solution, separation


def _is_suspect(pool: Pool, solution: Solution) -> bool:
    """The search costs as much as a fit, so it runs only when the fit shows the signs."""
    if not solution.converged:
        return True
    rough = solution.roughness(rough_dispersion(pool, solution.point)) > _ROUGH
    return looks_separated(solution.point, solution.inverse, _VAGUE_IF_ROUGH if rough else _VAGUE)


def _solve_rest(pool: Pool, start: Start, separation: Separation | None) -> Solution:
    if separation is None:
        solution = best_solution(pool, start, start.free)
    else:
        solution = best_solution(pool, start, separation.free, separation.rows)
    if solution is None:
        raise DataError(
            f"No coefficients were found that give every row a valid mean with the "
            f"{pool.model.link} link. Add an intercept, or use the log or logit link."
        )
    return solution


def _describe(
    pool: Pool,
    coding: Coding,
    start: Start,
    solution: Solution,
    separation: Separation | None,
    common: float | None,
) -> Estimate:
    """`common` is the published estimator's dispersion, where it has weighed the blocks."""
    afresh = pool.family.linear or common is not None
    deviance = max(_deviance_afresh(pool, solution) if afresh else solution.point.deviance, 0.0)
    df = pool.outcomes.n - len(start.free)
    uncertainty = find_uncertainty(pool, solution, coding, deviance, df)
    if common is not None and common > 0 and not pool.plan.robust:
        uncertainty = replace(uncertainty, covariance=common * solution.inverse)

    exact = not pool.folded or (pool.family.linear and common is None)
    exact |= (
        pool.plan.paper and len(pool.summaries) == 1 and pool.outcomes.n <= pool.plan.batch_size
    )
    noise = solution.noise if pool.corrects else None
    separating_directions = start.aliases[:0] if separation is None else separation.directions
    inflation = solution.inverse.diagonal() * solution.point.information().diagonal()
    at_edge = coefficients_at_edge(pool, solution.point, uncertainty.covariance, coding)
    return Estimate(
        coding=coding,
        beta=solution.beta,
        rank=len(start.free if separation is None else separation.free),
        inverse=solution.inverse,
        uncertainty=uncertainty,
        noise=np.zeros_like(solution.noise) if exact else noise,
        deviance=deviance,
        aic_error=aic_error(pool, solution, deviance),
        df_residual=df,
        converged=solution.converged,
        exact=exact,
        corrected=pool.corrects,
        aliased=start.aliased,
        aliases=start.aliases,
        separated=coding.touched(separating_directions) & ~start.aliased,
        separating_directions=separating_directions,
        checking_move=None if separation is None else separation.checking_move,
        at_edge=at_edge,
        inflation=np.where(at_edge, 1.0, inflation[coding.columns]),
        support=Support(),
    )


def _deviance_afresh(pool: Pool, solution: Solution) -> float:
    """From each block's own quadratic, which cancels least, and without the paper's weights."""
    folded = (s.quadratic(solution.beta).deviance / s.scale for s in pool.summaries if s.sums)
    return sum(folded) + sum(
        fit.deviance for kept, fit in solution.pairs if kept.chance_unsampled is None
    )


def _compared(pool: Pool, found: Estimate, comparison: ScoreComparison) -> Estimate:
    partitions, panes, _ = zip(*(share.placed for share in pool.summaries), strict=True)
    report, uncertainty = found.coding.report.T, found.uncertainty
    inflation = quadratic_forms(report, uncertainty.covariance) / quadratic_forms(
        report, uncertainty.dispersion * found.inverse
    )
    plain = not pool.plan.needs_residuals
    drift = find_drift(comparison, panes, found.coding, inflation, plain)
    return replace(found, agreement=comparison.agreement(partitions), drift=drift)
