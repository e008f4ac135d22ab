"""Rows whose fitted mean has reached an end of its range, other than by separation."""

from dataclasses import replace

import numpy as np

from pasa_core.basics.arrays import Floats, Ints, Mask
from pasa_core.combining.pool import Pool
from pasa_core.data.coding import Coding
from pasa_core.numerics.newton import maximise
from pasa_core.numerics.objective import BatchFit, Point

# A mean this close to an end, relative to the usual one, is there but for the last steps.
_NEAR = 1e-6
# An η whose variance is this many times its square is all but undetermined.
_UNDETERMINED = 100
# A row at the edge can have an infinite weight. This much more than the others pins its mean
# just as well, and leaves the digits that the other coefficients' standard errors need.
_HEAVIEST = 1e7
# Each leaves the next fit a short way to go.
_PULLS = (0.1, 0.01, 1e-3, 1e-4)


def _near_edge(pool: Pool, fit: BatchFit) -> Mask:
    family = pool.family
    mean, near = family.link.mean(fit.eta), np.zeros(len(fit.eta), bool)
    if not family.separable:
        near |= np.abs(mean) < _NEAR * abs(pool.outcomes.mean)
    if not family.link.reaches_one:
        near |= mean > family.mean_range[1] - _NEAR
    return near


def _has_edge(pool: Pool) -> bool:
    family = pool.family
    open_above = family.link.reaches_one or family.mean_range[1] == np.inf
    return not (family.linear or (family.separable and open_above))


def touches_edge(pool: Pool, point: Point) -> bool:
    return _has_edge(pool) and any(_near_edge(pool, fit).any() for fit in point.fits)


def from_inside(pool: Pool, point: Point, start: Floats, free: Ints) -> Point:
    """A row that meets the edge on the way gets an infinite weight, and holds Newton's method
    there. Outcomes drawn a little towards their mean keep every row off it, ever less."""
    objective, beta = point.objective, start
    mean = pool.family.safe_mean(pool.outcomes.mean, pool.outcomes.n)
    for pull in _PULLS:
        batches = []
        for batch in objective.batches:
            values = batch.rows.values.copy()
            values[0] += pull * (mean - values[0])
            batches.append(replace(batch, rows=replace(batch.rows, columns=values)))
        if not (inside := replace(objective, batches=batches).at(beta)).valid:
            return point
        beta = maximise(inside, lambda _, step, promised: promised < _NEAR, free).point.beta
    return objective.at(beta)


def usable_information(pool: Pool, point: Point) -> Floats | None:
    """The information with the weights at the edge capped, if any need that."""
    if not (_has_edge(pool) and point.fits):
        return None
    weights, near = (
        [f.likelihood.weight for f in point.fits],
        [_near_edge(pool, f) for f in point.fits],
    )
    others = np.concatenate([w[~at] for w, at in zip(weights, near, strict=True)])
    cap = _HEAVIEST * others.sum() / max(1, sum(at.sum() for at in near))
    if not (cap and any((w[at] > cap).any() for w, at in zip(weights, near, strict=True))):
        return None
    capped = (np.where(at, np.minimum(w, cap), w) for w, at in zip(weights, near, strict=True))
    grams = (fit.batch.design.gram(w) for fit, w in zip(point.fits, capped, strict=True))
    return sum(grams, point.objective.prior.information)


def coefficients_at_edge(pool: Pool, point: Point, covariance: Floats, coding: Coding) -> Mask:
    """Those that such rows bear on. Under a log or inverse link a tiny mean may be well fitted,
    so there it counts only if η is all but undetermined."""
    sums = np.zeros(pool.layout.width)
    for fit in point.fits if _has_edge(pool) else []:
        near = _near_edge(pool, fit)
        if near.any() and not pool.family.link.touches_zero and not pool.family.binary:
            near &= fit.batch.design.variances(covariance) > _UNDETERMINED * fit.eta**2
        if near.any():
            sums += fit.batch.design.magnitudes().cross(1.0 * near)
    return sums[coding.columns] > 0
