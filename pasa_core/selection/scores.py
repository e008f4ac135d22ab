"""Scores on held-out rows, gathered by the batch in fixed memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pasa_core.basics.arrays import Floats, weighted_sum
from pasa_core.data.rows import Rows
from pasa_core.glm.families import Family
from pasa_core.numerics.batch import saturated_sum


def _events(rows: Rows) -> Floats:
    return rows.y if rows.weight is None else rows.y * rows.weight


class Auc:
    """The area under the ROC curve, from a histogram of η.

    Rows in one bin count as tied, and the bins are finest near `centre`.
    """

    def __init__(self, centre: float, bins: int) -> None:
        self._centre = centre
        self._bins = bins
        self._all = np.zeros(bins)
        self._events = np.zeros(bins)

    def add(self, eta: Floats, rows: Rows) -> None:
        # x/(|x| + 1) maps any η into (−1, 1), which is then stretched over the bins.
        position = eta - self._centre
        position /= np.abs(position) + 1
        position += 1
        position *= (self._bins - 1) / 2
        index = position.astype(np.intp)
        self._all += np.bincount(index, rows.weight, self._bins)
        self._events += np.bincount(index, _events(rows), self._bins)

    def value(self) -> float:
        others = self._all - self._events
        pairs = self._events.sum() * others.sum()
        return (
            float(self._events @ (np.cumsum(others) - others / 2) / pairs) if pairs > 0 else np.nan
        )


class Deviance:
    """The deviance of the rows that have been added."""

    def __init__(self, family: Family) -> None:
        self._family = family
        self._total = 0.0

    def add(self, eta: Floats, rows: Rows) -> None:
        kernel = self._family.likelihood(eta, rows.y).kernel
        self._total += weighted_sum(kernel, rows.weight) + saturated_sum(self._family, rows)

    def value(self) -> float:
        return self._total


@dataclass
class ErrorCounts:
    """A classifier's mistakes, counted by weight."""

    false_negatives: float = 0
    false_positives: float = 0
    total: float = 0

    def add(self, flagged: Floats, events: Floats, others: Floats) -> None:
        self.false_negatives += _count(events @ (1 - flagged))
        self.false_positives += _count(others @ flagged)
        self.total = self.false_negatives + self.false_positives


@dataclass
class CutoffComparison:
    """The base model's mistakes and the chosen one's, at one cutoff.

    `corrected` counts the base model's mistakes that the chosen one avoids.
    """

    cutoff: float
    base: ErrorCounts
    selected: ErrorCounts
    corrected: ErrorCounts

    def add(self, base_mean: Floats, mean: Floats, rows: Rows) -> None:
        events = _events(rows)
        others = (1 if rows.weight is None else rows.weight) - events
        before = 1.0 * (base_mean > self.cutoff)
        after = 1.0 * (mean > self.cutoff)
        self.base.add(before, events, others)
        self.selected.add(after, events, others)
        self.corrected.add(before, events * after, others * (1 - after))


def _count(value: Any) -> float:
    """A whole number stays one, unless weights make it fractional."""
    return int(value) if float(value).is_integer() else float(value)
