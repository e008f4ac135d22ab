"""A pull towards the constant model. It keeps anchors finite, and never enters an estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.layout import Layout
from pasa_core.folding.outcomes import Outcomes
from pasa_core.glm.families import Family
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.quadratic import Quadratic

# The pull on a level is worth this many rows, so that one with no event yet stays within reach.
_LEVEL_ROWS = 4.0
# On any other column it is worth this share of a row at the column's extreme: hardly anything.
_COLUMN_ROWS = 0.25
# Least squares is always finite, so there the pull only settles the columns that are redundant.
_LINEAR_SHARE = 1e-6
# A constant that the model lacks is held at 0 by this many times all the rows' information.
_HOLD = 1e3
# A row with this many times the usual weight would leave the other rows' sums seven digits.
_HEAVIEST = 1e9
# A column no larger than this has a square that is no use as a scale.
_EMPTY = 1e-100


@dataclass(frozen=True)
class Ridge:
    strength: Floats  # of the pull on each column
    origin: Floats  # the β that it pulls towards
    start: Floats  # a β that every row can take
    scale: float  # what counts as a change of 1 in η
    unit: float  # about the information in one row
    heaviest: float  # more information than any record could rightly have
    n: int  # records so far

    def quadratic(self, share: float = 1.0) -> Quadratic:
        """`share` weakens it, except where it holds a constant that the model lacks at 0."""
        strength = share * self.strength
        if self.origin is not self.start:
            strength[0] = self.strength[0]
        return Quadratic(self.origin, 0.0, 0 * self.origin, np.diag(strength))


def make_ridge(
    family: Family, layout: Layout, extremes: Floats, outcomes: Outcomes, batches: Sequence[Batch]
) -> Ridge:
    mean, prior = family.safe_mean(outcomes.mean, outcomes.n), outcomes.weight / outcomes.n
    eta, unit = float(family.link.eta(mean)), _unit(family, outcomes, mean)
    squares = np.where(extremes > _EMPTY, extremes, 1.0) ** 2
    strength = unit * np.where(extremes == 1, _LEVEL_ROWS, _COLUMN_ROWS * squares)
    strength[0] = _COLUMN_ROWS * unit
    origin = start = np.zeros(layout.width)
    start[0] = eta - _typical_offset(family, batches)
    if not layout.formula.spans_constant:
        origin = np.zeros(layout.width)
        strength[0] = _HOLD * outcomes.n * (prior if family.linear else unit)
    return Ridge(
        strength=strength,
        origin=origin,
        start=start,
        scale=1.0 if family.link.reaches_zero else abs(eta) or 1.0,
        unit=unit,
        heaviest=_HEAVIEST * max(unit, prior * family.typical_weight(mean)),
        n=outcomes.n,
    )


def _unit(family: Family, outcomes: Outcomes, mean: float) -> float:
    """About the information in one row, so that the ridge suits any link and any units."""
    prior = outcomes.weight / outcomes.n
    if family.linear:
        return _LINEAR_SHARE * prior
    if family.separable:
        # Zeros say little about the size of an event, so take the size-biased mean.
        mean = mean + outcomes.spread / outcomes.weight / mean if outcomes.mean else 1.0
    unit = prior * family.typical_weight(mean)
    return min(1.0, unit) if family.separable else unit


def _typical_offset(family: Family, batches: Sequence[Batch]) -> float:
    offsets = [batch.rows.offset for batch in batches if batch.rows.offset is not None]
    if not offsets:
        return 0.0
    joined = np.concatenate(offsets)
    if family.link.is_log:
        top = joined.max()
        spread = 0.0 if family.binary else np.log(np.exp(joined - top).mean())
        return float(top + spread)
    return float(joined.mean() if family.linear or family.link.reaches_zero else joined.min())
