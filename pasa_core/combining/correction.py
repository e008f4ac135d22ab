"""Maximise Σ quadratics + Σ over the sample of a·(exact log-likelihood − its quadratic)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pasa_core.basics.arrays import TINY, Floats, Ints, Mask
from pasa_core.combining.edges import from_inside, touches_edge, usable_information
from pasa_core.combining.pool import AlignedSummary, Pool, RowsAtHand, total
from pasa_core.combining.start import Start
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import NewtonResult, StoppingRule, maximise
from pasa_core.numerics.objective import BatchFit, Objective, Point
from pasa_core.numerics.quadratic import Quadratic

# The climb ends when a step would move β by less than this many squared standard errors: a
# small part of the sampling error where there is any, and else rounding. That step is taken too.
_NEAR_ENOUGH, _EXACT = 1e-5, 1e-15
# Below this, steps that have stopped shrinking are rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Solution:
    point: Point  # where the rows were last evaluated, with a fit for each of `kept`
    beta: Floats  # one last step on from there
    converged: bool
    inverse: Floats  # V, the inverse information
    noise: Floats  # the covariance that sampling adds to β
    at_hand: list[RowsAtHand]
    unsampled: list[Quadratic]  # each block's quadratic less its sample's
    sample_alone: bool  # whether those were left out

    @property
    def pairs(self) -> list[tuple[RowsAtHand, BatchFit]]:
        return list(zip(self.at_hand, self.point.fits, strict=True))

    def roughness(self, dispersion: float) -> float:
        """The largest sampling error of an internal coefficient, in standard errors."""
        if not self.converged:
            return np.inf
        variance = np.maximum(dispersion * self.inverse.diagonal(), TINY)
        return float(np.sqrt(np.abs(self.noise.diagonal() / variance).max()))


def aic_error(pool: Pool, solution: Solution, deviance: float) -> float:
    """The standard error that sampling adds to the AIC, and so to the BIC.

    The deviance has variance Σ a(a − 1)d², with d what a row's quadratic leaves of its deviance.
    """
    family, seen = pool.family, pool.outcomes
    if family.linear or not family.has_likelihood or deviance <= 0:
        return 0.0
    variance = 0.0
    for kept, fit in solution.pairs:
        if (chance := kept.chance_unsampled) is None:
            continue
        left = fit.likelihood.kernel
        if kept.at_anchors is not None and kept.anchors is not None:
            kernel, score, weight = kept.at_anchors
            move = fit.eta - kept.anchors
            left = left - (kernel - 2 * score * move + (weight + kept.bend * score) * move**2)
        variance += float(chance @ left**2)
    if not family.estimates_dispersion:
        return float(np.sqrt(variance))
    return float(np.sqrt(variance)) * (seen.n if family.squared_loss else seen.weight) / deviance


def rough_dispersion(pool: Pool, point: Point) -> float:
    """Good enough to judge convergence in standard errors."""
    if not pool.family.estimates_dispersion:
        return 1.0
    return abs(point.deviance) / pool.outcomes.n


def _stop(pool: Pool) -> StoppingRule:
    tolerance = _NEAR_ENOUGH if pool.folded and not pool.family.linear else _EXACT
    promises: list[float] = []

    def stop(point: Point, step: Floats, promised: float) -> bool:
        promises.append(promised)
        dispersion = rough_dispersion(pool, point)
        small = pool.family.linear or promised < _ROUNDING * dispersion + point.rounding
        only_rounding_left = small and len(promises) > 2 and promised >= promises[-3]
        return promised <= tolerance * dispersion or only_rounding_left

    return stop


def _unsampled(share: AlignedSummary, point: Floats) -> Quadratic:
    sampled = (kept for kept in share.at_hand if kept.at_anchors is not None)
    rest = sum((kept.quadratic(point) * -1 for kept in sampled), share.quadratic(point))
    return sum((_unsampled_bend(share, kept, point) for kept in share.at_hand if kept.bend), rest)


def _unsampled_bend(share: AlignedSummary, sample: RowsAtHand, point: Floats) -> Quadratic:
    """Its tangent at the point, so that the information stays Fisher's, as `glm` has it."""
    tangent = Quadratic.zero(point)
    if share.sums is None or share.sums.excess_curvature is None or share.embedding is None:
        return tangent
    whole, (move, taken) = (
        share.embedding.quadratic(share.sums.excess_curvature, point),
        sample.bent(point),
    )
    gradient = whole.gradient + sample.batch.design.cross(taken)
    return replace(tangent, deviance=whole.deviance - float(taken @ move), gradient=gradient)


def _noise(origin: Floats, pair: tuple[RowsAtHand, BatchFit]) -> Floats:
    """Σ a(a − 1)r²xx', with r what a row's quadratic leaves of its score."""
    kept, fit = pair
    remainder, chance = kept.remainder(fit.eta, fit.likelihood.score), kept.chance_unsampled
    remainder = remainder + kept.bent(origin)[1]
    return kept.batch.design.gram(remainder**2 * (0.0 if chance is None else chance))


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
    kept, origin = pool.at_hand, start.candidates[0]
    if sample_alone:
        kept = [replace(each, at_anchors=None) for each in kept]
        unsampled = [Quadratic.zero(origin)] * len(pool.summaries)
    else:
        unsampled = list(pool.mapper(lambda share: _unsampled(share, origin), pool.summaries))
    batches = [each.batch for each in kept]
    if left_out is not None:
        batches = [batch.times(1.0 * ~rows) for batch, rows in zip(batches, left_out, strict=True)]
    objective = Objective(total(unsampled, origin), batches, pool.mapper)
    first = _first_point(objective, start.candidates, concave=sample_alone or not pool.folded)
    if first is None:
        return None
    near = start.information if pool.folded and not sample_alone else None
    found = maximise(first, _stop(pool), free, near=near)
    if not found.converged or touches_edge(pool, found.point):
        found = _retried(pool, found, start, free)
    point = found.point
    root = inverse_root(point.information(), free) if found.root is None else found.root
    if (capped := usable_information(pool, point)) is not None:
        root = inverse_root(capped, free)
    inverse = np.full_like(point.information(), np.nan) if root is None else root.T @ root
    sampled = [
        pair for pair in zip(kept, point.fits, strict=True) if pair[0].chance_unsampled is not None
    ]
    converged = found.converged and root is not None
    return Solution(
        point=point,
        beta=point.beta + found.step if converged else point.beta,
        converged=converged,
        inverse=inverse,
        noise=inverse @ sum(pool.mapper(partial(_noise, origin), sampled), 0 * inverse) @ inverse,
        at_hand=kept,
        unsampled=unsampled,
        sample_alone=sample_alone,
    )


def _retried(pool: Pool, found: NewtonResult, start: Start, free: Ints) -> NewtonResult:
    """A climb that may have stalled at the edge of the means' range, or one from inside it."""
    if pool.family.link.reaches_one or not (pool.family.link.touches_zero or pool.family.binary):
        return found
    point = found.point
    valid = (beta for beta in start.candidates[::-1] if point.objective.at(beta).valid)
    again = maximise(from_inside(pool, point, next(valid), free), _stop(pool), free)
    return again if again.point.deviance < point.deviance else found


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
    if solution is None or pool.family.linear or not (pool.folded and pool.corrects):
        return solution
    dispersion = rough_dispersion(pool, solution.point)
    if solution.roughness(dispersion) < 1:
        return solution
    alone = solve(pool, start, free, left_out, sample_alone=True)
    if alone is None or not (alone.converged or not solution.converged):
        return solution
    if not solution.converged:
        return alone
    variance = np.maximum(alone.inverse.diagonal(), TINY)
    return min(solution, alone, key=lambda each: (each.noise.diagonal() / variance).max())
