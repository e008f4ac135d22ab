"""The reasons to doubt that a window ends where it should, as warnings."""

from collections.abc import Callable, Sequence

import numpy as np

from pasa_core.windows.end import End, Present
from pasa_core.windows.timeline import LATEST, Histogram, Timeline, horizon

# These thresholds are judgements, and decide only whether a warning is given.
# A stray date or two in a stream raise no doubt. A quarter of a partition's latest records do.
_STILL_COMING = LATEST // 4
# After a jump, a window is thin while it has under this share of the records that it had before.
_THIN = 0.25
# Partitions that have stopped raise a doubt if they were this many times as busy as the rest.
_FAR_BUSIER = 2


def _records_in_words(count: int) -> str:
    return "1 record" if count == 1 else f"{count:,} records"


class Doubts:
    """The warnings about one end. `show` gives the time at which a pane starts, as text."""

    def __init__(
        self, timelines: Sequence[Timeline], count: int, end: End, show: Callable[[int], str]
    ) -> None:
        self._timelines = timelines
        self._histogram = Histogram([timeline.records for timeline in timelines])
        self._count = count
        self._end = end
        self._show = show

    def warnings(self, present: Present) -> list[str]:
        """Every reason to doubt the end, or an empty list."""
        about_later = self._about_later_dates(present) if self._later_dates_raise_doubt() else []
        about_the_end = self._about_a_jump() or self._about_going_back()
        return about_later + about_the_end + self._about_stopped_partitions()

    def left_out(self) -> list[str]:
        """A note of later records that are too few to raise a doubt.

        Only a file gives it, since no more records will come to confirm their dates.
        """
        count = self._records_later()
        if not count or self._later_dates_raise_doubt():
            return []
        return [
            f"The window ends at {self._show(self._end.last + 1)}, and leaves out "
            f"{_records_in_words(count)} dated after that, since too few others bear those dates "
            "out. If they are right, choose a longer step."
        ]

    def _later_dates_raise_doubt(self) -> bool:
        """Whether records dated after the end are still coming, or outnumber the window's."""
        later = (np.count_nonzero(each.latest > self._end.last) for each in self._timelines)
        are_most = self._records_later() > self._histogram.records(self._end.last, self._count)
        return bool(max(later) >= _STILL_COMING or are_most)

    def _records_later(self) -> int:
        histogram = self._histogram
        return int(histogram.counts[:, histogram.panes > self._end.last].sum())

    def _about_later_dates(self, present: Present) -> list[str]:
        count = self._records_later()
        first = int(self._histogram.after(self._end.last)[0])
        cause = (
            "Those dates lie in the future. Check the senders' clocks, timezone and time_unit."
            if first > present.last_plausible
            else "Too few other records bear those dates out. Check the senders' clocks. If the "
            "dates are right, the window follows once more records have them, or the setting "
            "since can start it there."
        )
        return [
            f"The time is in doubt: the window ends at {self._show(self._end.last + 1)}, and "
            f"leaves out {_records_in_words(count)} dated from {self._show(first)} on. {cause}"
        ]

    def _about_a_jump(self) -> list[str]:
        before = self._end.jumped_from
        if before is None or not self._is_doubtful_jump(before):
            return []
        records = self._histogram.records(self._end.last, self._count)
        records_before = self._histogram.records(before, self._count)
        return [
            f"The time is in doubt: the records stop or thin out at {self._show(before + 1)}, and "
            f"the window has followed later dates. It holds {records:,} records, where it held "
            f"{records_before:,} before. That is right after an outage or a lull. Otherwise check "
            "the senders' clocks, or leave the wrong dates out with where."
        ]

    def _is_doubtful_jump(self, before: int) -> bool:
        """Whether the jump from the pane `before` is young, has left the window thin, or is being
        contradicted by the latest records."""
        histogram = self._histogram
        last = self._end.last
        count = self._count
        panes = len(histogram.occupied(last, count))
        panes_before = len(histogram.occupied(before, count))
        if panes > 2 * panes_before:  # The earlier dates were the odd ones.
            return False
        inside = histogram.occupied(last, min(count, last - before))
        gap = int(inside[0]) - before
        is_long_gap = 2 * gap > count and gap > histogram.usual_gap(before, horizon(count)) + 1
        is_young = is_long_gap and last - inside[0] + histogram.usual_gap(last, count) < count
        is_thin = histogram.records(last, count) < _THIN * histogram.records(before, count)
        just_after = min(before + count, last - count)
        behind = (
            np.count_nonzero((each.latest >= before) & (each.latest <= just_after))
            for each in self._timelines
            if last in each.records
        )
        is_contradicted = max(behind, default=0) >= _STILL_COMING
        return bool(is_young or is_thin or is_contradicted)

    def _about_going_back(self) -> list[str]:
        """Warn if the latest records have gone back to an earlier time, and the window has not.

        A backfill and a clock that has been put right look the same, unless the stream is live.
        """
        if self._end.is_live:
            return []
        last = self._end.last
        for timeline in self._timelines:
            if last not in timeline.records or len(timeline.latest) < LATEST:
                continue
            current = timeline.current
            are_together = np.count_nonzero(np.abs(timeline.latest - current) <= 1) > LATEST // 2
            was_seen_before = timeline.opened_at.get(current, 0) < timeline.opened_at[last]
            if current <= last - self._count and are_together and was_seen_before:
                return [
                    f"The time is in doubt: the latest records are dated {self._show(current)}, "
                    f"and the window stays at {self._show(last + 1)}. That is right if old records "
                    "are being sent again. If a fast clock has been put right, leave its dates out "
                    "with where."
                ]
        return []

    def _about_stopped_partitions(self) -> list[str]:
        """Warn if the window has followed a few partitions, and left the busiest ones behind.

        Some clocks may be ahead, or the rest may have fallen silent: the records cannot tell.
        """
        if self._end.is_live:
            return []
        histogram = self._histogram
        count = self._count
        ends = [max(each.records, default=self._end.last) for each in self._timelines]
        stopped = [k for k, end in enumerate(ends) if end <= self._end.last - count / 2]
        used_to_hold = sum(histogram.records_by_partition(ends[k], count)[k] for k in stopped)
        running = np.delete(histogram.records_by_partition(self._end.last, count), stopped)
        if used_to_hold <= _FAR_BUSIER * running.sum():
            return []
        return [
            "The time is in doubt: the window has followed a few partitions, and those that had "
            f"most of the records have none after {self._show(max(ends[k] for k in stopped) + 1)}. "
            "That is right if they are silent or still catching up. Otherwise check the clocks of "
            "the few."
        ]
