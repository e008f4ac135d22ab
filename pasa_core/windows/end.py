"""Choose where a window ends, so that wrong dates cannot take it over.

1. Records dated well after the present are set aside.
2. So are a partition's later dates, if its time has come back from them.
3. The time then moves from pane to pane, each time that enough records confirm the move.
4. One partition cannot jump alone, and a few cannot run on from where most traffic stopped.
5. If records have kept pace with the wall clock, the window ends there in any case.

A *jump* is a move over panes that should have had many records. Traffic *drops off* at a pane if it
falls sharply after it. Unless a comment gives a source, the thresholds are judgements.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Ints, Mask
from pasa_core.times.panes import Panes
from pasa_core.windows.timeline import LATEST, Histogram, Timeline, horizon

# Clocks that are looked after differ by less than this many seconds. Kerberos allows as much.
CLOCK_SKEW = 300
# The usual rate is the mean of this many panes, so that an unfinished last one matters little.
_RATE_PANES = 3
# A daily peak is seldom more than this many times the median pane.
_MOST_OVER_TYPICAL = 3
# Traffic seldom falls to under this share of its rate at a stroke, and wrong clocks seldom send
# more than that.
_LEAST_SHARE = 0.1
# Traffic has dropped off if it falls to under this share of itself.
_DROP_OFF_SHARE = 0.5
# However slow the traffic, this many records confirm a jump. They are most of the latest.
_ENOUGH_RECORDS = LATEST // 2 + 1
# The other partitions can hold one back if they had this share of the records. One of two equal
# partitions has it, with room for chance.
_OTHERS_SHARE = 1 / 3
# Partitions that stop together hold the time back if they had over this share of the records.
_NEARLY_ALL = 0.75
# Traffic is unbroken if this share of its panes have records, as with two or more for each pane.
_UNBROKEN_SHARE = 0.8
# Records came in time order if this share of their panes opened after the pane before.
_IN_ORDER_SHARE = 0.75
# A partition is still receiving records of some time if this many of its latest are from then.
_STILL_RECEIVING = LATEST // 16


class Present(NamedTuple):
    """The wall clock, in panes."""

    pane: int
    first_recent: int  # Records from this pane on are recent.
    last_plausible: int  # Records after this pane are from the future.

    @staticmethod
    def at(seconds: float, panes: Panes) -> "Present":
        lately = seconds - max(panes.step, CLOCK_SKEW)
        return Present(panes.at(seconds), panes.at(lately), panes.at(seconds + CLOCK_SKEW))


@dataclass(frozen=True)
class End:
    """The last pane of a window, and what there is to say for it."""

    last: int
    # Whether records have kept coming up to the present, which leaves no doubt about the time.
    is_live: bool = False
    # The pane from which the time last jumped, if that is within the horizon.
    jumped_from: int | None = None


def choose_end(
    timelines: Sequence[Timeline],
    count: int,
    present: Present | None = None,
    is_held: Callable[[range], bool] = lambda _: True,
) -> End | None:
    """The end of a window of `count` panes, or None if no record has a date that can be believed.

    `is_held` says whether most records of some panes are still at hand. The time does not wait at a
    window that can no longer be fitted.
    """
    last_plausible = np.inf if present is None else present.last_plausible
    plausible = [_up_to(timeline.records, last_plausible) for timeline in timelines]
    everything = Histogram(plausible)
    if not len(everything.panes):
        return None

    shared = _shared_time(timelines, everything, count)
    limits = [_came_back_to(timeline, count, shared) for timeline in timelines]
    believable = [
        # The pane after the one that it came back to may be the honest next step.
        records if limit is None else _up_to(records, limit + 1)
        for records, limit in zip(plausible, limits, strict=True)
    ]
    histogram = everything if believable == plausible else Histogram(believable)
    end = _EndSearch(histogram, count, is_held).end() if len(histogram.panes) else None

    live = None if present is None else _live_pane(everything, count, present)
    if live is None:
        return end
    if end is None or end.last <= live:
        return End(live, is_live=True)
    ordered = [each for each in timelines if len(each.latest)]
    # Where most clocks are a little fast, traffic runs on past the present without a drop.
    most_are_fast = 2 * sum(each.current > live for each in ordered) > len(ordered)
    runs_on = not any(_drops_off_at(everything, pane, count) for pane in (live, live + 1))
    follows = runs_on or (most_are_fast and end.last == live + 1)
    return End(end.last if follows else live, is_live=True)


def _up_to(records: dict[int, int], last: float) -> dict[int, int]:
    """The counts of the panes up to `last`."""
    if max(records, default=last) <= last:
        return records
    return {pane: count for pane, count in records.items() if pane <= last}


def _live_pane(histogram: Histogram, count: int, present: Present) -> int | None:
    """The newest pane, if records have kept pace with the wall clock for half a window or more.

    A single burst that is dated now is not enough: a replay of old data can hold one.
    """
    recent = histogram.occupied(present.pane, max(count, _RATE_PANES) + 1)
    if len(recent) < _RATE_PANES or recent[-1] < present.first_recent:
        return None
    has_lasted = 2 * (recent[-1] - recent[0] + 1) >= count
    return int(recent[-1]) if has_lasted else None


def _drops_off_at(
    histogram: Histogram, pane: int, count: int, share: float = _DROP_OFF_SHARE
) -> bool:
    """Whether traffic falls below a share of itself after a pane, for more than a usual pause."""
    length = histogram.usual_gap(pane, horizon(count)) + 1
    return histogram.records(pane + length, length) < share * histogram.records(pane, length)


def _shared_time(timelines: Sequence[Timeline], histogram: Histogram, count: int) -> int | None:
    """The pane at which most of several partitions are, if their traffic drops off there."""
    currents = sorted(timeline.current for timeline in timelines if len(timeline.latest))
    if len(currents) < 2:
        return None
    median = currents[(len(currents) - 1) // 2]
    for pane in (median, median + 1):
        if _drops_off_at(histogram, pane, count):
            return pane
    return None


def _came_back_to(timeline: Timeline, count: int, shared: int | None) -> int | None:
    """The pane at which a partition's time is running on, if it also has later dates.

    That is how a clock looks that ran ahead and was put right. Late records do not look like this,
    since traffic does not drop off after their panes.
    """
    latest = timeline.latest
    if len(latest) < _ENOUGH_RECORDS:
        return None
    current = timeline.current
    oldest_candidate = current if shared is None else min(current, shared)
    if max(timeline.records, default=current) <= oldest_candidate + 1:
        return None
    histogram = Histogram([timeline.records])
    if shared is not None:
        near_shared = np.abs(_since_later_dates(timeline, histogram, shared) - shared) <= 1
        if near_shared.sum() >= _STILL_RECEIVING:
            return shared
    for pane in np.unique(latest[latest >= current]).tolist():
        came_back = (_since_later_dates(timeline, histogram, pane) <= pane).sum() >= _ENOUGH_RECORDS
        # Unless later dates are still coming in, a mere fall in traffic is the end of a backfill.
        share = _DROP_OFF_SHARE if latest.max() > pane + 1 else _LEAST_SHARE
        if came_back and _drops_off_at(histogram, pane, count, share):
            return int(pane) if _outranks_later_dates(timeline, histogram, pane, count) else None
    return None


def _since_later_dates(timeline: Timeline, histogram: Histogram, pane: int) -> Ints:
    """The panes of those latest records that came after a date well past `pane` had been seen."""
    later = histogram.after(pane + 1)
    if not len(later):
        return timeline.latest[:0]
    since = timeline.total - timeline.opened_at[int(later[0])]
    return timeline.latest[-since:]


def _outranks_later_dates(timeline: Timeline, histogram: Histogram, pane: int, count: int) -> bool:
    """Whether the records up to a pane have the true time, and are not just dated too early.

    They must be in time order, and have begun sooner, be more or have lasted longer than the rest.
    """
    earlier = histogram.occupied(pane, horizon(count)).tolist()
    later = histogram.after(pane + 1).tolist()
    openings = [timeline.opened_at[each] for each in earlier]
    rising = sum(first < second for first, second in pairwise(openings))
    if len(earlier) < _RATE_PANES or rising < _IN_ORDER_SHARE * (len(earlier) - 1):
        return False
    began_sooner = min(openings) < min(timeline.opened_at[each] for each in later)
    later_records = sum(timeline.records[each] for each in later)
    are_more = histogram.records(pane, horizon(count)) >= later_records
    lasted_longer = len(earlier) >= count and len(earlier) > len(later)
    return began_sooner or are_more or lasted_longer


class _EndSearch:
    """Moves the time through a histogram, from its oldest pane to the last one that is confirmed.

    In its methods, `believed` is the newest confirmed pane, and `pane` is a later one.
    """

    def __init__(self, histogram: Histogram, count: int, is_held: Callable[[range], bool]) -> None:
        self._histogram = histogram
        self._count = count
        self._horizon = horizon(count)
        self._is_held = is_held
        self._rates: dict[int, float] = {}

    def end(self) -> End:
        panes = self._histogram.panes.tolist()
        believed = panes[0]
        jumped_from = None
        for pane, is_ordinary in zip(panes[1:], self._ordinary_steps().tolist(), strict=True):
            if pane == believed + 1 and is_ordinary:
                believed = pane
            elif self._is_confirmed(believed, pane) or not self._can_wait_at(believed):
                if self._is_jump(believed, pane):
                    jumped_from = believed
                believed = pane
        if jumped_from is not None and self._has_lasted(jumped_from, believed):
            jumped_from = None
        # A single record takes the window one step on, so that a new pane counts at once.
        next_pane = range(believed + 1, believed + 2)
        has_next = self._histogram.records(believed + 1, 1) > 0 and self._is_held(next_pane)
        return End(believed + 1 if has_next else believed, jumped_from=jumped_from)

    def _ordinary_steps(self) -> Mask:
        """The panes that plainly confirm a step from the pane before, found all at once."""
        histogram = self._histogram
        usual = histogram.records_each(histogram.panes[:-1], _RATE_PANES) / _RATE_PANES
        counts = histogram.counts[:, 1:]
        earlier = histogram.counts[:, :-1]
        support = counts.sum(axis=0)
        if len(counts) > 1:  # With several partitions, the busiest cannot confirm a step alone.
            support = support - counts.max(axis=0)
        from_those_now_silent = (earlier * (counts == 0)).sum(axis=0)
        most_fell_silent = 2 * from_those_now_silent > earlier.sum(axis=0)
        return np.asarray((support >= _LEAST_SHARE * usual) & ~most_fell_silent)

    def _can_wait_at(self, believed: int) -> bool:
        """Whether the window that ends at a pane could still be fitted."""
        return self._is_held(range(believed + 1 - self._count, believed + 1))

    def _rate(self, believed: int) -> float:
        """The records in a pane lately. A flood in one or two panes does not count in full."""
        if believed not in self._rates:
            histogram = self._histogram
            typical = np.median(
                histogram.records_each(histogram.occupied(believed, self._horizon), 1)
            )
            lately = histogram.records(believed, _RATE_PANES) / _RATE_PANES
            self._rates[believed] = min(lately, _MOST_OVER_TYPICAL * float(typical))
        return self._rates[believed]

    def _is_jump(self, believed: int, pane: int) -> bool:
        """Whether too many records are missing between two panes for that to be chance."""
        return self._rate(believed) * (pane - believed - 1) >= _ENOUGH_RECORDS

    def _is_confirmed(self, believed: int, pane: int) -> bool:
        """Whether the records up to `pane` are reason enough to move the time there."""
        length = min(pane - believed, max(self._count, _RATE_PANES))
        new = self._histogram.records(pane, length)
        if self._is_one_partitions_doing(believed, pane, length):
            return False
        if self._have_most_stopped(believed, pane):
            return self._has_lasted(believed, pane)
        if new >= self._needed(believed, pane) or self._has_lasted(believed, pane):
            return True
        if self._is_a_quiet_spell(believed, pane):
            return True
        # A clock that is stuck fills a single pane, and must not hold back a steady flow.
        is_stuck = len(self._histogram.occupied(believed, self._horizon)) == 1
        is_steady = len(self._histogram.occupied(pane, length)) >= _RATE_PANES
        return is_stuck and is_steady and new >= _ENOUGH_RECORDS

    def _needed(self, believed: int, pane: int) -> float:
        """How many records confirm a move: a tenth of what a few panes used to hold.

        It is never under `_ENOUGH_RECORDS` or a quarter of those passed over, whichever is less.
        """
        rate = self._rate(believed)
        share_of_usual = _LEAST_SHARE * rate * min(pane - believed, _RATE_PANES)
        passed_over = min(
            rate * (pane - believed - 1), self._histogram.records(believed, self._count)
        )
        return max(share_of_usual, min(_ENOUGH_RECORDS, passed_over / 4))

    def _is_a_quiet_spell(self, believed: int, pane: int) -> bool:
        """Whether thin traffic has run on without a break, and filled a whole window since."""
        length = pane - believed
        if length < max(self._count, _RATE_PANES):
            return False
        is_unbroken = len(self._histogram.occupied(pane, length)) >= _UNBROKEN_SHARE * length
        return is_unbroken and self._histogram.records(pane, length) >= _ENOUGH_RECORDS

    def _has_lasted(self, believed: int, pane: int) -> bool:
        """Whether records, however few, have come in every window for a whole horizon since."""
        length = self._horizon
        if pane - believed <= length:
            return False
        occupied = self._histogram.occupied(pane, length)
        return bool(np.diff(occupied, prepend=pane - length).max() <= self._count)

    def _have_most_stopped(self, believed: int, pane: int) -> bool:
        """Whether the partitions with nearly all the traffic end here, and a few run on as before.

        That is how a few steadily fast clocks look. New partitions that take over do not count.
        """
        before = self._histogram.records_by_partition(believed, _RATE_PANES)
        a_little_ahead = pane + _RATE_PANES
        since = self._histogram.records_by_partition(a_little_ahead, a_little_ahead - believed)
        is_from_the_few = 2 * since[before > 0].sum() > since.sum()
        have_stopped = before[since == 0].sum() > _NEARLY_ALL * before.sum()
        return bool(self._rate(believed) >= _ENOUGH_RECORDS and have_stopped and is_from_the_few)

    def _is_one_partitions_doing(self, believed: int, pane: int, length: int) -> bool:
        """Whether one partition has jumped alone, away from others that were busy until then."""
        before = self._histogram.records_by_partition(believed, _RATE_PANES)
        new = self._histogram.records_by_partition(pane, length)
        leader = int(new.argmax())
        others_before = int(before.sum() - before[leader])
        if np.count_nonzero(before) < 2 or others_before < _OTHERS_SHARE * before.sum():
            return False
        is_newcomer = before[leader] == 0 and self._rate(believed) >= _ENOUGH_RECORDS
        if not (is_newcomer or self._is_jump(believed, pane)):
            return False
        others_needed = self._needed(believed, pane) * others_before / before.sum()
        return bool(new.sum() - new[leader] < others_needed)
