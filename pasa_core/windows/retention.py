"""Which panes a stream's partition keeps.

A partition cannot know where the window ends, since that depends on the other partitions and on
records still to come. So it keeps the window of every time that could prove to be the true one:
where its records are now, and where they were before they last jumped.

Two words recur. To *prune* is to drop the panes that no such window needs. A *drop-off* is a pane
after which the traffic falls by more than half, as it does where the records jump to another time.

The thresholds are judgements. They shape the stored state, so they cannot be changed freely.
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
# Pruning costs as much as folding hundreds of records. So it waits until this many have come in
# time order, or a quarter of the latest have filled the pane before.
_IN_ORDER = 8
# Where times are scattered over several panes, it waits for this many records and a newest pane.
_ROUGHLY_IN_ORDER = 1024
# A long window costs more to prune, so it may hold one spare pane for every so many of its own.
_PANES_PER_SPARE = 32
# Records in no order at all bring on pruning once there are this many more panes than a window's.
_MOST_EXTRA_PANES = 512
# This bounds the length of `Timeline.forgotten`, and so the size of a checkpoint.
_MOST_FORGOTTEN_STRETCHES = 8


class Pruning(NamedTuple):
    """Where a partition's time stands, and the panes that it gives up."""

    now: int
    expired: list[int]
    late: int  # how many of the expired panes' records came late
    too_far_ahead: list[int]


@dataclass
class Retention:
    """Keeps a partition's timeline, and decides when to prune and which panes to drop.

    Pruning falls due only when a record opens a pane. That depends on the records alone, and not
    on how they were polled.
    """

    count: int  # the panes in a window
    timeline: Timeline = field(default_factory=Timeline)
    # The pane at which this partition alone would end the window, as of the last pruning.
    now: int | None = None
    pruned_at: int = 0  # the timeline's total at the last pruning
    kept: int = 0  # how many panes the last pruning left
    # For each pane that is kept, its records that came when the window had already passed it.
    late: dict[int, int] = field(default_factory=dict)

    def runs(self, panes: Ints, held: Collection[int]) -> Iterator[tuple[slice, bool]]:
        """Cut the next records into runs, and say whether to prune after each.

        Before asking for the next run, the caller must `note` this one, `prune` if that is due,
        and bring `held`, the panes that it has, up to date.
        """
        start = 0
        opened: set[int] = set()
        changes = np.flatnonzero(np.diff(panes, prepend=panes[0] - 1))
        for index, pane in zip(changes.tolist(), panes[changes].tolist(), strict=True):
            if pane in held or pane in opened:
                continue
            opened.add(pane)
            if self._is_due(panes[start : index + 1], len(held) + len(opened)):
                yield slice(start, index + 1), True
                start = index + 1
                opened = set()
        if start < len(panes):
            yield slice(start, len(panes)), False

    def _is_due(self, unnoted: Ints, panes_held: int) -> bool:
        """Whether to prune after the last of these records, which opens a pane."""
        if panes_held > max(self.kept, self.count) + _MOST_EXTRA_PANES:
            return True
        since_pruning = self.timeline.total + len(unnoted) - self.pruned_at
        has_few_more_panes = panes_held - self.kept <= self.count // _PANES_PER_SPARE
        if since_pruning < (_ROUGHLY_IN_ORDER if has_few_more_panes else _IN_ORDER):
            return False
        latest = np.concatenate([self.timeline.latest, unnoted[-LATEST:]])[-LATEST:]
        is_next_step = 4 * np.count_nonzero(latest == latest[-1] - 1) >= LATEST
        are_in_order = (np.diff(latest[-_IN_ORDER:]) >= 0).all()
        is_overdue = since_pruning >= _ROUGHLY_IN_ORDER and latest[-1] == latest.max()
        return bool(is_next_step or are_in_order or is_overdue)

    def note(self, panes: Ints) -> None:
        """Count the records of one run."""
        run = Timeline.of(panes)
        self.timeline.extend(run)
        for pane, records in run.records.items():
            if self.now is not None and pane <= self.now - self.count:
                self.late[pane] = self.late.get(pane, 0) + records

    def prune(self, held: Collection[int]) -> Pruning:
        """Decide which of the panes that are held to give up."""
        end = choose_end([self.timeline], self.count)
        now = self.timeline.current if end is None else end.last
        self.now = now
        # If the time has come back, the records that seemed late were not.
        self.late = {pane: n for pane, n in self.late.items() if pane <= now - self.count}

        panes = np.array(sorted(held), np.int64)
        spare = panes[~self._needed(panes, now)]
        waiting_already = np.count_nonzero(np.unique(self.timeline.latest) > now)
        room_to_wait = max(_MOST_WAITING - waiting_already, 0)
        surplus = spare[spare > now][room_to_wait:]
        # The latest records have passed some of those, which are then not from the future.
        is_passed = surplus < self.timeline.current
        expired = spare[spare <= now].tolist() + surplus[is_passed].tolist()
        too_far_ahead = surplus[~is_passed].tolist()

        remaining = np.setdiff1d(panes, expired + too_far_ahead)
        if self.timeline.current <= now + 1:
            self._erase_dropped_after(now, set(remaining.tolist()))
        self._forget_old_counts(remaining)
        self.pruned_at = self.timeline.total
        self.kept = len(remaining)
        late = sum(self.late.pop(pane, 0) for pane in expired)
        return Pruning(now, expired, late, too_far_ahead)

    def _needed(self, panes: Ints, now: int) -> Mask:
        """Which of the panes a window could yet need."""
        latest = self.timeline.latest
        current = self.timeline.current
        # The records that are a little behind the majority may be the ones with the right time.
        a_little_behind = int(latest[latest > current - self.count].min())
        needed = np.isin(panes, latest)
        needed |= self._in_windows(panes, a_little_behind, current)
        needed |= self._in_windows(panes, now, now)
        for drop_off in self._drop_offs_to_keep(panes, beside=[current, now]):
            needed |= self._in_windows(panes, drop_off, drop_off)
        return needed

    def _in_windows(self, panes: Ints, first_end: int, last_end: int) -> Mask:
        """Which of the panes are in a window that ends from `first_end` to `last_end`."""
        return (panes > first_end - self.count - _SLACK) & (panes <= last_end)

    def _drop_offs_to_keep(self, panes: Ints, beside: list[int]) -> list[int]:
        """The drop-offs whose windows are worth keeping, besides those near the given panes.

        They are chosen in several ways, so that no series of wrong runs can push out the time that
        they left: not by being many, nor large, nor long.
        """
        histogram = Histogram([self.timeline.records])
        sizes = self._drop_off_sizes(histogram, panes)
        others = [pane for pane in sizes if all(abs(pane - kept) > _SLACK for kept in beside)]
        if not others:
            return []
        others.sort(key=lambda pane: self.timeline.opened_at[pane])
        least = min(_WORTH_KEEPING, max(sizes.values()) / 4)
        worth_keeping = [pane for pane in others if sizes[pane] >= least]
        if not worth_keeping:
            return []

        fullest = max(sizes[pane] for pane in worth_keeping)
        well_filled = [pane for pane in worth_keeping if 2 * sizes[pane] >= fullest]
        last_to_open = well_filled[-1]
        newest_in_date = max(well_filled)
        # Among equals, `max` takes the first, which is here the last to open.
        longest_running = max(
            reversed(worth_keeping), key=lambda pane: self._unbroken_length(histogram, pane)
        )
        return [*worth_keeping[-_JUMPS_KEPT:], last_to_open, newest_in_date, longest_running]

    def _drop_off_sizes(self, histogram: Histogram, panes: Ints) -> dict[int, int]:
        """Each drop-off among the panes, with the records in the window that it ends."""
        before = histogram.records_each(panes, _SLACK)
        after = histogram.records_each(panes + _SLACK, _SLACK)
        drop_offs = panes[2 * after < before]
        # Two panes in a row are one drop-off, while the second is still filling.
        drop_offs = drop_offs[~np.isin(drop_offs + 1, drop_offs)]
        sizes = histogram.records_each(drop_offs, self.count)
        return dict(zip(drop_offs.tolist(), sizes.tolist(), strict=True))

    def _unbroken_length(self, histogram: Histogram, drop_off: int) -> int:
        """For how many whole windows traffic had run up to a drop-off, with no long pause."""
        panes = histogram.occupied(drop_off, horizon(self.count))
        pauses = np.flatnonzero(2 * np.diff(panes) > max(self.count, 2))
        first = panes[pauses[-1] + 1] if len(pauses) else panes[0]
        return int(drop_off + 1 - first) // self.count

    def _erase_dropped_after(self, now: int, remaining: set[int]) -> None:
        """Remove the counts of the dropped panes that are dated after `now`.

        The latest records agree on the time, so those dates were wrong. If their counts stayed,
        the window would seem to lack records when it got there.
        """
        timeline = self.timeline
        for pane in [pane for pane in timeline.records if pane > now and pane not in remaining]:
            del timeline.records[pane]
            del timeline.opened_at[pane]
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
            later = int(counted[index + 1]) if index + 1 < len(counted) else None
            if later is not None and later <= pane + self.count:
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
