"""Maximise Σ quadratics + Σ over the sample of a·(exact log-likelihood − its quadratic)."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.arrays import Floats, Ints, Mask
from pasa_core.combining.edges import usable_information
from pasa_core.combining.pool import Kept, Part, Pool, total
from pasa_core.combining.start import Start
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import Stop, climb
from pasa_core.numerics.objective import BatchFit, Objective, Point
from pasa_core.numerics.quadratic import Quadratic


@dataclass(frozen=True)
class Solution:
    """`inverse` is the inverse information, and `noise` the covariance that sampling adds.

    `unkept` is each block's quadratic less its sample's. `sample_alone` says they were left out.
    """

    point: Point
    beta: Floats
    converged: bool
    inverse: Floats
    noise: Floats
    kept: list[Kept]
    unkept: list[Quadratic]
    sample_alone: bool

    def roughness(self, dispersion: float) -> float:
        """The largest sampling error of an internal coefficient, in standard errors."""
        if not self.converged:
            return np.inf
        variance = np.maximum(dispersion * self.inverse.diagonal(), 1e-300)
        return float(np.sqrt(np.abs(self.noise.diagonal() / variance).max()))


def rough_dispersion(pool: Pool, point: Point) -> float:
    """Good enough to judge convergence in standard errors."""
    if not pool.family.estimates_dispersion:
        return 1.0
    return abs(point.deviance) / pool.outcomes.n


def _stop(pool: Pool) -> Stop:
    # In squared standard errors. The last step is taken as well, unchecked.
    tolerance = 1e-5 if pool.summaries and not pool.family.linear else 1e-15
    promises: list[float] = []

    def stop(point: Point, step: Floats, promised: float) -> bool:
        promises.append(promised)
        dispersion = rough_dispersion(pool, point)
        small = pool.family.linear or promised < 1e-7 * dispersion + point.rounding
        only_rounding_left = small and len(promises) > 2 and promised >= promises[-3]
        return promised <= tolerance * dispersion or only_rounding_left

    return stop


def _unkept(part: Part, point: Floats) -> Quadratic:
    return sum((kept.quadratic(point) * -1 for kept in part.sampled), part.quadratic(point))


def _noise_weights(kept: Kept, fit: BatchFit) -> Floats:
    """a(a − 1)r², with r what is left of a row's score once its quadratic's is taken away."""
    remainder = fit.likelihood.score
    if kept.folded is not None and kept.anchors is not None:
        remainder = remainder - kept.folded.score + kept.folded.weight * (fit.eta - kept.anchors)
    weights: Floats = (1 - 1 / np.asarray(kept.multiples)) * remainder**2
    return weights


def solve(
    pool: Pool,
    start: Start,
    free: Ints,
    left_out: list[Mask] | None = None,
    sample_alone: bool = False,
) -> Solution | None:
    """None if no candidate gives every kept row a mean that the family can take.

    The `left_out` rows are separated: their likelihood has reached its limit of 1.
    """
    kept, origin = pool.kept, start.candidates[0]
    if sample_alone:
        kept = [replace(each, folded=None) for each in kept]
        unkept = [Quadratic.zero(origin)] * len(pool.parts)
    else:
        unkept = list(pool.mapper(lambda part: _unkept(part, origin), pool.parts))
    batches = [each.batch for each in kept]
    if left_out is not None:
        batches = [batch.times(1.0 * ~rows) for batch, rows in zip(batches, left_out, strict=True)]
    objective = Objective(total(unkept, origin), batches, pool.mapper)
    first = _first_point(objective, start.candidates, concave=sample_alone or not pool.summaries)
    if first is None:
        return None
    near = start.information if pool.summaries and not sample_alone else None
    found = climb(first, _stop(pool), free, near=near)
    point = found.point
    root = inverse_root(point.information(), free) if found.root is None else found.root
    if (capped := usable_information(pool, point)) is not None:
        root = inverse_root(capped, free)
    inverse = np.full_like(point.information(), np.nan) if root is None else root.T @ root
    sampled = [pair for pair in zip(kept, point.fits, strict=True) if pair[0].multiples is not None]
    spreads = pool.mapper(lambda pair: pair[0].batch.design.gram(_noise_weights(*pair)), sampled)
    noise = inverse @ sum(spreads, 0 * inverse) @ inverse
    converged = found.converged and root is not None
    beta = point.beta + found.step if converged else point.beta
    return Solution(point, beta, converged, inverse, noise, kept, unkept, sample_alone)


def _first_point(objective: Objective, candidates: list[Floats], concave: bool) -> Point | None:
    """The first valid candidate. A concave objective can safely take the better of two."""
    valid = (point for point in map(objective.at, candidates) if point.valid)
    first = next(valid, None)
    if first is None or not concave:
        return first
    return min(first, next(valid, first), key=lambda point: point.deviance)


def best_solution(
    pool: Pool, start: Start, free: Ints, left_out: list[Mask] | None = None
) -> Solution | None:
    """The corrected estimate or, where anchors were far off, the sample's own if it is closer."""
    solution = solve(pool, start, free, left_out)
    if solution is None or pool.family.linear or not (pool.summaries and pool.corrects):
        return solution
    dispersion = rough_dispersion(pool, solution.point)
    if solution.roughness(dispersion) < 1:
        return solution
    alone = solve(pool, start, free, left_out, sample_alone=True)
    if alone is None or not (alone.converged or not solution.converged):
        return solution
    if not solution.converged:
        return alone
    variance = np.maximum(alone.inverse.diagonal(), 1e-300)
    return min(solution, alone, key=lambda each: (each.noise.diagonal() / variance).max())
