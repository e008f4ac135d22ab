"""The steps of the combine, in order."""

from dataclasses import dataclass

import numpy as np

from pasa_core.arrays import Floats, Mask
from pasa_core.combining.agreement import score_agreement
from pasa_core.combining.coding import Coding, make_coding
from pasa_core.combining.correction import Solution, best_solution, rough_dispersion
from pasa_core.combining.edges import coefficients_at_edge
from pasa_core.combining.pool import Pool
from pasa_core.combining.separation import Separation, SeparationSearch, looks_separated
from pasa_core.combining.spread import Spread, find_spread, paper_scales
from pasa_core.combining.start import Start, find_start
from pasa_core.errors import DataError
from pasa_core.results.parts import Agreement


@dataclass(frozen=True)
class Estimate:
    """In the internal columns. `noise` is None where no sample measures the approximation."""

    coding: Coding
    beta: Floats
    spread: Spread
    noise: Floats | None
    aliased: Mask
    separated: Mask
    aliases: Floats
    runaways: Floats
    deviance: float
    df_residual: int
    converged: bool
    exact: bool
    corrected: bool
    inflation: Floats
    at_edge: Mask
    agreement: Agreement | None


def estimate(pool: Pool, agreement: bool = True) -> Estimate:
    paper = pool.model.estimator == "paper"
    common = None
    if paper and pool.family.estimates_dispersion and len(pool.parts) > 1:
        scales, common = paper_scales(pool)
        pool.rescale(scales)
    coding = make_coding(pool.layout, pool.levels, pool.centre)
    start = find_start(pool, coding)
    solution, separation = _solve(pool, start)
    free = start.free if separation is None else separation.free
    runaways = start.aliases[:0] if separation is None else separation.directions

    deviance, df = solution.point.deviance, pool.outcomes.n - len(start.free)
    if pool.family.linear or common is not None:
        deviance = _deviance_afresh(pool, solution)
    deviance = max(deviance, 0.0)
    spread = find_spread(pool, solution, coding, deviance, df)
    if common is not None and common > 0 and not pool.model.robust:
        spread = spread._replace(covariance=common * solution.inverse)

    exact = not pool.summaries or (pool.family.linear and common is None)
    exact |= paper and len(pool.parts) == 1 and pool.outcomes.n <= pool.model.batch_size
    noise = solution.noise if pool.corrects else None
    inflation = solution.inverse.diagonal() * solution.point.information().diagonal()
    at_edge = coefficients_at_edge(pool, solution.point, spread.covariance, coding)
    return Estimate(
        coding,
        solution.beta,
        spread,
        np.zeros_like(solution.noise) if exact else noise,
        start.aliased,
        coding.touched(runaways) & ~start.aliased,
        start.aliases,
        runaways,
        deviance,
        df,
        solution.converged,
        exact,
        pool.corrects,
        np.where(at_edge, 1.0, inflation[coding.columns]),
        at_edge,
        score_agreement(pool, solution, free, spread.dispersion) if agreement else None,
    )


def _deviance_afresh(pool: Pool, solution: Solution) -> float:
    """From each block's own quadratic, which cancels least, and without the paper's weights."""
    folded = (
        part.quadratic(solution.beta).deviance / part.scale for part in pool.parts if part.summary
    )
    pairs = zip(solution.kept, solution.point.fits, strict=True)
    return sum(folded) + sum(fit.deviance for kept, fit in pairs if kept.multiples is None)


def _solve(pool: Pool, start: Start) -> tuple[Solution, Separation | None]:
    if not pool.family.separable:
        return _solve_rest(pool, start, None), None
    search = SeparationSearch(pool, start)
    separation = search.by_cells()
    solution = _solve_rest(pool, start, separation)
    if pool.kept and _is_suspect(pool, solution) and (wider := search.by_direction(separation)):
        return _solve_rest(pool, start, wider), wider
    return solution, separation


def _is_suspect(pool: Pool, solution: Solution) -> bool:
    """The search costs as much as a fit, so it runs only when the fit shows the signs."""
    if not solution.converged:
        return True
    rough = solution.roughness(rough_dispersion(pool, solution.point)) > 0.1
    return looks_separated(solution.point, solution.inverse, 0.005 if rough else 1.0)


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
