"""The reasons to doubt that a window ends where it should, as warnings."""

from collections.abc import Callable, Sequence

import numpy as np

from pasa_core.windows.end import End, Present
from pasa_core.windows.timeline import LATEST, Histogram, Timeline

# A stray date or two in a stream raise no doubt. A quarter of a partition's latest records do.
_STILL_COMING = LATEST // 4
# After a jump, a window is thin while it has under this share of the records that it had before.
_THIN = 0.25
# A window rests on one partition if that has this share of its records.
_NEARLY_ALL = 0.9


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

    def of_a_stream(self, present: Present) -> list[str]:
        later = (np.count_nonzero(each.latest > self._end.last) for each in self._timelines)
        are_still_coming = max(later) >= _STILL_COMING
        are_most = self._records_later() > self._histogram.records(self._end.last, self._count)
        about_later = self._about_later_dates(present) if are_still_coming or are_most else []
        return about_later + self._about_a_jump() + self._about_one_partition()

    def of_a_file(self, present: Present) -> list[str]:
        """No more records will come to settle it, so any that are left out are mentioned."""
        about_later = self._about_later_dates(present) if self._records_later() else []
        return about_later + self._about_a_jump() + self._about_one_partition()

    def _records_later(self) -> int:
        histogram = self._histogram
        return int(histogram.counts[:, histogram.panes > self._end.last].sum())

    def _about_later_dates(self, present: Present) -> list[str]:
        count, first = self._records_later(), int(self._histogram.after(self._end.last)[0])
        cause = (
            "Those dates lie in the future. Check the senders' clocks, timezone and time_unit."
            if first > present.latest
            else "Too few other records bear those dates out. Check the senders' clocks. If the "
            "dates are right, the window follows once more records have them, or since can start "
            "it there."
        )
        return [
            f"The time is in doubt: the window ends at {self._show(self._end.last + 1)}, and "
            f"leaves out {count:,} record{'s' * (count > 1)} dated from {self._show(first)} on. "
            + cause
        ]

    def _about_a_jump(self) -> list[str]:
        histogram, last, before = self._histogram, self._end.last, self._end.jumped_from
        if before is None:
            return []
        records, records_before = (histogram.records(pane, self._count) for pane in (last, before))
        panes, panes_before = (
            len(histogram.occupied(pane, self._count)) for pane in (last, before)
        )
        is_thin = records < _THIN * records_before or 2 * panes < panes_before
        # If it fills far more panes than before, the earlier dates were the odd ones.
        if not is_thin or panes > 2 * panes_before:
            return []
        return [
            f"The time is in doubt: the records' dates jump ahead from {self._show(before + 1)}, "
            f"and the window has followed them. It holds {records:,} records, where it held "
            f"{records_before:,} before. That is right after an outage. Otherwise check the "
            "senders' clocks, or leave the wrong dates out with where."
        ]

    def _about_one_partition(self) -> list[str]:
        """Its clock may be ahead, or the others may have fallen silent: the records cannot tell."""
        if self._end.is_live:
            return []
        inside = self._histogram.records_by_partition(self._end.last, self._count)
        leader = int(inside.argmax())
        others = [each for k, each in enumerate(self._timelines) if k != leader and each.records]
        if len(others) < 2 or inside[leader] < _NEARLY_ALL * inside.sum():
            return []
        theirs = sorted(max(each.records) for each in others)[len(others) // 2]
        if theirs > self._end.last - self._count / 2:
            return []
        return [
            "The time is in doubt: nearly all the window's records are from one partition, and "
            f"most of the others have none after {self._show(theirs + 1)}. That is right if they "
            "are silent or still catching up. Otherwise check that partition's clocks."
        ]
