"""What a partition or a file has shown of time: how many records each pane had, and when."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pasa_core.basics.arrays import Ints

# This many of the latest records say where a partition's time is at the moment.
LATEST = 64


@dataclass
class Timeline:
    """The counts of records by pane, in the order that the records came.

    A stream forgets the counts of old panes. `forgotten` has the first and last pane of each
    stretch of those, so that a window that reaches into one is known to lack records.
    """

    records: dict[int, int] = field(default_factory=dict)
    # For each pane, how many records had come before its first one.
    opened_at: dict[int, int] = field(default_factory=dict)
    # The panes of the latest records, oldest first.
    latest: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    total: int = 0
    forgotten: list[tuple[int, int]] = field(default_factory=list)

    @staticmethod
    def of(panes: Ints) -> "Timeline":
        """The timeline of records that came in this order."""
        distinct, firsts, counts = np.unique(panes, return_index=True, return_counts=True)
        return Timeline(
            records=dict(zip(distinct.tolist(), counts.tolist(), strict=True)),
            opened_at=dict(zip(distinct.tolist(), firsts.tolist(), strict=True)),
            latest=panes[-LATEST:].astype(np.int64),
            total=len(panes),
        )

    @staticmethod
    def unordered(records: Mapping[int, int]) -> "Timeline":
        """The timeline of records that have no order, as in a DataFrame on a cluster."""
        return Timeline(dict(records), dict.fromkeys(records, 0), total=sum(records.values()))

    def extend(self, later: "Timeline") -> None:
        """Add the records that came next."""
        for pane, count in later.records.items():
            self.records[pane] = self.records.get(pane, 0) + count
            self.opened_at.setdefault(pane, self.total + later.opened_at[pane])
        self.latest = np.concatenate([self.latest, later.latest])[-LATEST:]
        self.total += later.total

    @property
    def current(self) -> int:
        """The median pane of the latest records."""
        return int(np.sort(self.latest)[(len(self.latest) - 1) // 2])

    def has_forgotten(self, panes: range) -> bool:
        """Whether the counts of any of these panes have been forgotten."""
        return any(first < panes.stop and last >= panes.start for first, last in self.forgotten)


class Histogram:
    """Counts of records by pane, with a row for each partition, for quick sums over stretches.

    A stretch is given as its last pane and its length, as a window is.
    """

    def __init__(self, partitions: Sequence[Mapping[int, int]]) -> None:
        self.panes: Ints = np.array(sorted(set[int]().union(*partitions)), np.int64)
        self.counts = np.zeros((len(partitions), len(self.panes)), np.int64)
        for row, records in zip(self.counts, partitions, strict=True):
            row[np.searchsorted(self.panes, list(records))] = list(records.values())
        self._running = np.zeros((len(partitions), len(self.panes) + 1), np.int64)
        np.cumsum(self.counts, axis=1, out=self._running[:, 1:])
        self._running_total: Ints = self._running.sum(axis=0)

    def _up_to(self, last: int | Ints) -> Ints:
        """How many of the panes are `last` or older."""
        return np.asarray(self.panes.searchsorted(last, "right"))

    def records(self, last: int, length: int) -> int:
        """The records in a stretch, over all partitions."""
        return int(self.records_each(np.array(last), length))

    def records_each(self, lasts: Ints, length: int) -> Ints:
        """The records in the stretch that each of several panes ends."""
        running = self._running_total
        return running[self._up_to(lasts)] - running[self._up_to(lasts - length)]

    def records_by_partition(self, last: int, length: int) -> Ints:
        return self._running[:, self._up_to(last)] - self._running[:, self._up_to(last - length)]

    def occupied(self, last: int, length: int) -> Ints:
        """The panes of a stretch that have records."""
        return self.panes[self._up_to(last - length) : self._up_to(last)]

    def usual_gap(self, last: int, length: int) -> int:
        """The longest step between a stretch's panes that recurs. A single one may be an outage."""
        gaps = np.sort(np.diff(self.occupied(last, length)))
        return int(gaps[-2]) if len(gaps) > 1 else 1

    def after(self, pane: int) -> Ints:
        """The later panes that have records."""
        return self.panes[self._up_to(pane) :]


def horizon(panes_in_window: int) -> int:
    """How many panes back the choice of an end looks. A stream remembers the counts of that many.

    It is eight windows, within bounds that keep a checkpoint small.
    """
    return min(max(8 * panes_in_window, 24), 800)
