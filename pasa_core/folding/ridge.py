"""A weak pull towards the constant model, which keeps anchors finite under separation.

It only places anchors, and never enters an estimate. Its constants are judgements.
"""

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
# An intercept that the model lacks is pinned at 0 by this many times all the rows' information.
_PINNING = 1e3
# A row with this many times the usual weight would leave the other rows' sums seven digits.
_HEAVIEST = 1e9
# A column no larger than this has a square that is no use as a scale.
_EMPTY = 1e-100


@dataclass(frozen=True)
class Ridge:
    """The penalty Σ strength·(β − origin)², and the scales of the data that it was made for."""

    strength: Floats  # of the pull on each column
    origin: Floats  # the β that it pulls towards
    # Column 0 is always a constant. If the model has none, the ridge pins its coefficient at 0.
    pins_intercept: bool
    start: Floats  # a β that every row can take
    scale: float  # what counts as a change of 1 in η
    unit: float  # about the information in one row
    heaviest: float  # more information than any record could rightly have
    n: int  # records so far

    def quadratic(self, share: float = 1.0) -> Quadratic:
        """The penalty, at `share` of its strength. A pinned intercept stays fully pinned."""
        strength = share * self.strength
        if self.pins_intercept:
            strength[0] = self.strength[0]
        return Quadratic(self.origin, 0.0, 0 * self.origin, np.diag(strength))


def make_ridge(
    family: Family, layout: Layout, extremes: Floats, outcomes: Outcomes, batches: Sequence[Batch]
) -> Ridge:
    """The ridge for rows with these outcomes, whose columns reach the magnitudes `extremes`."""
    mean = family.safe_mean(outcomes.mean, outcomes.n)
    mean_eta = float(family.link.eta(mean))
    mean_weight = outcomes.weight / outcomes.n
    unit = _information_in_a_row(family, outcomes, mean)

    is_indicator = extremes == 1
    squares = np.where(extremes > _EMPTY, extremes, 1.0) ** 2
    strength = unit * np.where(is_indicator, _LEVEL_ROWS, _COLUMN_ROWS * squares)

    constant_model = np.zeros(layout.width)
    constant_model[0] = mean_eta - _typical_offset(family, batches)
    pins_intercept = not layout.formula.spans_constant
    if pins_intercept:
        origin = np.zeros(layout.width)
        strength[0] = _PINNING * outcomes.n * (mean_weight if family.linear else unit)
    else:
        origin = constant_model
        strength[0] = _COLUMN_ROWS * unit

    # Under a link such as the log or the logit, η has no units. Otherwise it has the outcome's.
    has_units = not family.link.reaches_zero and mean_eta != 0
    return Ridge(
        strength=strength,
        origin=origin,
        pins_intercept=pins_intercept,
        start=constant_model,
        scale=abs(mean_eta) if has_units else 1.0,
        unit=unit,
        heaviest=_HEAVIEST * max(unit, mean_weight * family.typical_weight(mean)),
        n=outcomes.n,
    )


def _information_in_a_row(family: Family, outcomes: Outcomes, mean: float) -> float:
    """About the information in one row, so that the ridge suits any link and any units."""
    mean_weight = outcomes.weight / outcomes.n
    if family.linear:
        return _LINEAR_SHARE * mean_weight
    if not family.separable:
        return mean_weight * family.typical_weight(mean)
    # Zeros say little about the size of an event, so take the size-biased mean.
    event_size = mean + outcomes.spread / outcomes.weight / mean if outcomes.mean else 1.0
    return min(1.0, mean_weight * family.typical_weight(event_size))


def _typical_offset(family: Family, batches: Sequence[Batch]) -> float:
    """What to subtract from the constant model's intercept, so that every row has a valid mean."""
    pieces = [batch.rows.offset for batch in batches if batch.rows.offset is not None]
    if not pieces:
        return 0.0
    offsets = np.concatenate(pieces)
    if family.link.is_log:
        largest = offsets.max()
        if family.binary:  # No probability may pass 1.
            return float(largest)
        return float(largest + np.log(np.exp(offsets - largest).mean()))  # log of the mean exposure
    takes_any_eta = family.linear or family.link.reaches_zero
    return float(offsets.mean() if takes_any_eta else offsets.min())
