"""Reweight the sample so that it gives the totals that the sums know exactly.

It is the regression estimator of survey sampling. The controls are the prior weight, the outcome,
and, along a few directions of the design, each sum that was taken over every folded row.
"""

from dataclasses import replace

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.combining.pool import Pool, RowsAtHand
from pasa_core.effects.population import Average, Population, Values

# These three limits are judgements.
# With fewer sampled rows than this for each control, fitting the controls adds error of its own.
_ROWS_PER_CONTROL = 20
# A combination of controls with less than this share of the largest variance is rounding.
_DEPENDENT = 1e-10
# A total that the sample misses by more standard errors lies in rows that it knows nothing of.
_FAR = 6.0


def _controls(part: RowsAtHand, beta: Floats, directions: Floats) -> Floats:
    """Each sampled row's part in each of `_totals`, times the rows that it stands for."""
    batch = part.batch
    folded = part.at_anchors
    assert folded is not None and batch.weight is not None
    score = part.remainder(batch.eta(beta), np.zeros(len(batch.rows))) * -1
    ways = batch.family.bounds_eta(batch.rows.y) * batch.family.separable
    controls = [batch.weight, batch.weight * batch.rows.y]
    for along in map(batch.design.times, directions):
        curved = folded.weight * along
        controls += [curved, score * along, *batch.counted(ways * along), curved * along]
    return np.array(controls)


def _totals(pool: Pool, beta: Floats, directions: Floats) -> Floats:
    """The controls' totals over every folded row, as the sums have them."""
    totals = np.zeros(2 + 5 * len(directions))
    for sums, embedding in pool.folded:
        quadratic = embedding.quadratic(sums.quadratic, beta)
        outcomes = sums.outcomes
        linear = [quadratic.information[0], quadratic.gradient, *embedding.sums(sums.bounding_sums)]
        squares = np.einsum("ij,ij->i", directions @ quadratic.information, directions)
        totals[:2] += outcomes.weight, outcomes.weight * outcomes.mean
        totals[2:] += np.column_stack([directions @ np.transpose(linear), squares]).ravel()
    return totals


class Calibration:
    """The rows at hand, with the sample's weights adjusted so that it matches the sums.

    `over` holds the rows of `pool.at_hand`, in their order.
    """

    def __init__(self, pool: Pool, over: Population, beta: Floats, directions: Floats) -> None:
        self._sampled = np.concatenate(
            [np.full(len(part.batch.rows), part.at_anchors is not None) for part in pool.at_hand]
        )
        samples = [part for part in pool.at_hand if part.at_anchors is not None]
        root = np.sqrt(np.concatenate([np.asarray(part.chance_unsampled) for part in samples]))
        most = max(1, np.count_nonzero(root) // _ROWS_PER_CONTROL)
        controls = np.hstack([_controls(part, beta, directions) for part in samples])[:most]
        gaps = _totals(pool, beta, directions)[:most] - controls.sum(axis=1)
        self._basis, gaps = _orthonormal(controls * root, gaps)
        # As in the jackknife: a row's residual is judged by the fit to the others.
        self._inflation = 1 / np.maximum(1 - np.einsum("ij,ij->j", self._basis, self._basis), 0.05)
        self._scale = root * over.weight[self._sampled]
        weight = over.weight.copy()
        weight[self._sampled] += self._scale * (gaps @ self._basis)
        self.over = replace(over, weight=weight)

    def average(self, values: Values) -> Average:
        """The average of values at the rows of `self.over`, with the error that sampling adds."""
        average = Average.of(values, self.over)
        errors = self._scale * (values.each[self._sampled] - average.value) / average.weight
        errors -= (self._basis @ errors) @ self._basis
        return replace(average, errors=errors * self._inflation)


def _orthonormal(controls: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    """Uncorrelated combinations of the controls, and their gaps in standard errors."""
    sizes = np.linalg.norm(controls, axis=1)
    used = np.isfinite(sizes + gaps) & (sizes > 0)
    controls = controls[used] / sizes[used, None]
    gaps = gaps[used] / sizes[used]
    variances, vectors = np.linalg.eigh(controls @ controls.T)
    real = variances > _DEPENDENT * variances.max(initial=0)
    whitening = vectors[:, real].T / np.sqrt(variances[real, None])
    whitening = whitening[np.abs(whitening @ gaps) < _FAR]
    return whitening @ controls, whitening @ gaps
