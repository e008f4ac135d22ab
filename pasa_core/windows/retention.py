"""Which panes a stream's partition keeps.

A partition cannot know where the window ends, since that depends on the other partitions and on
records still to come. So it keeps the window of every time that could prove to be the true one:
where its records are now, and where they were before they last jumped.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Ints, Mask
from pasa_core.windows.end import choose_end
from pasa_core.windows.timeline import LATEST, Histogram, Timeline, horizon

# Panes are kept this many steps beyond a window, since one partition can be so far ahead of the
# rest without its records looking like a jump.
_SLACK = 2
# Panes that are dated ahead, and belong to no window that is kept, wait up to this number.
_MOST_WAITING = 40
# Of the times that the records have jumped away from, this many of the latest are kept.
_JUMPS_KEPT = 2
# Such a time is worth keeping if its window has this many records, or a quarter of the fullest's.
_WORTH_KEEPING = LATEST // 2
# A review costs as much as folding hundreds of records. So it waits until this many have come in
# time order, or a quarter of the latest have filled the pane before.
_IN_ORDER = 8
# Where times are scattered over several panes, it waits for this many records and a newest pane.
_ROUGHLY_IN_ORDER = 1024
_LONG_WINDOW = 32  # panes
# Records in no order at all bring on a review once there are this many more panes than a window's.
_MOST_EXTRA_PANES = 512
_MOST_FORGOTTEN_STRETCHES = 8


class Review(NamedTuple):
    """Where a partition's time stands, and the panes that it gives up."""

    now: int
    expired: list[int]
    late: int  # how many of the expired panes' records came late
    too_far_ahead: list[int]


@dataclass
class Retention:
    """A partition's timeline, and its reviews of which panes to keep.

    A review falls due only when a record opens a pane. That depends on the records alone, and not
    on how they were polled.
    """

    count: int  # the panes in a window
    timeline: Timeline = field(default_factory=Timeline)
    # The pane at which this partition alone would end the window, as of the last review.
    now: int | None = None
    reviewed_at: int = 0  # the timeline's total at the last review
    kept: int = 0  # how many panes the last review left
    # For each pane that is kept, its records that came when the window had already passed it.
    late: dict[int, int] = field(default_factory=dict)

    def runs(self, panes: Ints, held: Collection[int]) -> Iterator[tuple[slice, bool]]:
        """Cuts records into runs, and says whether a review is due after each.

        The caller notes each run and reviews it before it asks for the next, and `held` follows.
        """
        start, opened = 0, set[int]()
        changes = np.flatnonzero(np.diff(panes, prepend=panes[0] - 1))
        for index, pane in zip(changes.tolist(), panes[changes].tolist(), strict=True):
            if pane in held or pane in opened:
                continue
            opened.add(pane)
            if self._is_due(panes[start : index + 1], len(held) + len(opened)):
                yield slice(start, index + 1), True
                start, opened = index + 1, set()
        if start < len(panes):
            yield slice(start, len(panes)), False

    def _is_due(self, unnoted: Ints, panes_held: int) -> bool:
        """Whether the last of these records, which opens a pane, brings on a review."""
        if panes_held > max(self.kept, self.count) + _MOST_EXTRA_PANES:
            return True
        since_review = self.timeline.total + len(unnoted) - self.reviewed_at
        # A long window's review costs more, and a few more panes matter less to it.
        has_few_more_panes = panes_held - self.kept <= self.count // _LONG_WINDOW
        if since_review < (_ROUGHLY_IN_ORDER if has_few_more_panes else _IN_ORDER):
            return False
        latest = np.concatenate([self.timeline.latest, unnoted[-LATEST:]])[-LATEST:]
        is_next_step = 4 * np.count_nonzero(latest == latest[-1] - 1) >= LATEST
        are_in_order = (np.diff(latest[-_IN_ORDER:]) >= 0).all()
        is_overdue = since_review >= _ROUGHLY_IN_ORDER and latest[-1] == latest.max()
        return bool(is_next_step or are_in_order or is_overdue)

    def note(self, panes: Ints) -> None:
        """Count the records of one run."""
        run = Timeline.of(panes)
        self.timeline.extend(run)
        for pane, records in run.records.items():
            if self.now is not None and pane <= self.now - self.count:
                self.late[pane] = self.late.get(pane, 0) + records

    def review(self, held: Collection[int]) -> Review:
        """Decide which of the panes that are held to give up."""
        end = choose_end([self.timeline], self.count)
        now = self.now = self.timeline.current if end is None else end.last
        # If the time has come back, the records that seemed late were not.
        self.late = {pane: n for pane, n in self.late.items() if pane <= now - self.count}

        panes = np.array(sorted(held), np.int64)
        spare = panes[~self._needed(panes, now)]
        waiting_already = np.count_nonzero(np.unique(self.timeline.latest) > now)
        surplus = spare[spare > now][max(_MOST_WAITING - waiting_already, 0) :]
        # The latest records have passed some of those, which are then not from the future.
        is_passed = surplus < self.timeline.current
        expired = spare[spare <= now].tolist() + surplus[is_passed].tolist()
        too_far_ahead = surplus[~is_passed].tolist()

        remaining = np.setdiff1d(panes, expired + too_far_ahead)
        if self.timeline.current <= now + 1:
            self._erase_dropped_after(now, set(remaining.tolist()))
        self._forget_old_counts(remaining)
        self.reviewed_at, self.kept = self.timeline.total, len(remaining)
        late = sum(self.late.pop(pane, 0) for pane in expired)
        return Review(now, expired, late, too_far_ahead)

    def _needed(self, panes: Ints, now: int) -> Mask:
        """Which of the panes a window could yet need."""
        latest, current = self.timeline.latest, self.timeline.current
        # The records that are a little behind the majority may be the ones with the right time.
        a_little_behind = int(latest[latest > current - self.count].min())
        needed = np.isin(panes, latest)
        needed |= self._in_windows(panes, a_little_behind, current)
        needed |= self._in_windows(panes, now, now)
        for stop in self._stops(panes, beside=[current, now]):
            needed |= self._in_windows(panes, stop, stop)
        return needed

    def _in_windows(self, panes: Ints, first_end: int, last_end: int) -> Mask:
        return (panes > first_end - self.count - _SLACK) & (panes <= last_end)

    def _stops(self, panes: Ints, beside: list[int]) -> list[int]:
        """The panes at which traffic stopped that are worth keeping, besides the given times.

        Each is chosen in several ways, so that no series of wrong runs can push out the time that
        they left: not by being many, nor large, nor long.
        """
        histogram = Histogram([self.timeline.records])
        before = histogram.records_each(panes, _SLACK)
        after = histogram.records_each(panes + _SLACK, _SLACK)
        stops = panes[2 * after < before]
        # Two panes in a row are one stop, while the second is still filling.
        stops = stops[~np.isin(stops + 1, stops)]
        filled = histogram.records_each(stops, self.count)
        sizes = dict(zip(stops.tolist(), filled.tolist(), strict=True))
        others = [stop for stop in sizes if all(abs(stop - time) > _SLACK for time in beside)]
        if not others:
            return []
        others.sort(key=self.timeline.opened_at.__getitem__)
        least = min(_WORTH_KEEPING, max(sizes.values()) / 4)
        worth_keeping = [stop for stop in others if sizes[stop] >= least]
        fullest = max((sizes[stop] for stop in worth_keeping), default=0)
        well_filled = [stop for stop in worth_keeping if 2 * sizes[stop] >= fullest]
        lengths = [self._unbroken_length(histogram, stop) for stop in worth_keeping]
        longest_running = [
            stop for stop, n in zip(worth_keeping, lengths, strict=True) if n == max(lengths)
        ]
        latest_jumps = worth_keeping[-_JUMPS_KEPT:]
        latest_well_filled, newest_well_filled = well_filled[-1:], sorted(well_filled)[-1:]
        return [*latest_jumps, *latest_well_filled, *newest_well_filled, *longest_running[-1:]]

    def _unbroken_length(self, histogram: Histogram, stop: int) -> int:
        """For how many whole windows traffic had run up to a stop, with no long pause."""
        panes = histogram.occupied(stop, horizon(self.count))
        pauses = np.flatnonzero(2 * np.diff(panes) > max(self.count, 2))
        first = panes[pauses[-1] + 1] if len(pauses) else panes[0]
        return int(stop + 1 - first) // self.count

    def _erase_dropped_after(self, now: int, remaining: set[int]) -> None:
        """The latest records agree on the time, so later dates that were dropped were wrong. Their
        counts go too, or the window would seem to lack them when it got there."""
        timeline = self.timeline
        for pane in [pane for pane in timeline.records if pane > now and pane not in remaining]:
            del timeline.records[pane], timeline.opened_at[pane]
        timeline.forgotten = [
            (first, min(last, now)) for first, last in timeline.forgotten if first <= now
        ]

    def _forget_old_counts(self, remaining: Ints) -> None:
        """Remove the counts of the panes that are beyond the horizon of every remaining one."""
        timeline = self.timeline
        counted = np.array(sorted(timeline.records), np.int64)
        next_held = np.append(remaining, np.inf)[remaining.searchsorted(counted)]
        for index in np.flatnonzero(next_held - counted > horizon(self.count) + 1).tolist():
            pane = int(counted[index])
            opened_at = timeline.opened_at.pop(pane)
            del timeline.records[pane]
            timeline.forgotten.append((pane, pane))
            # The pane that follows it remembers how early their run of records began.
            if index + 1 < len(counted) and (later := int(counted[index + 1])) <= pane + self.count:
                timeline.opened_at[later] = min(timeline.opened_at[later], opened_at)
        timeline.forgotten = _joined(timeline.forgotten, self.count)


def _joined(stretches: list[tuple[int, int]], near: int) -> list[tuple[int, int]]:
    """Join the stretches that are `near` each other, and then the closest until few are left."""
    joined: list[tuple[int, int]] = []
    for first, last in sorted(stretches):
        if joined and first <= joined[-1][1] + near:
            joined[-1] = (joined[-1][0], max(joined[-1][1], last))
        else:
            joined.append((first, last))
    while len(joined) > _MOST_FORGOTTEN_STRETCHES:
        closest = min(range(len(joined) - 1), key=lambda i: joined[i + 1][0] - joined[i][1])
        joined[closest : closest + 2] = [(joined[closest][0], joined[closest + 1][1])]
    return joined
