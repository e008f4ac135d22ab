"""The stored form of a window's timeline, and how one is made for state of format 2."""

from collections.abc import Mapping

import msgspec
import numpy as np

from pasa_core.basics.framing import Count, damaged, unpack
from pasa_core.folding.stored.arrays import to_array, to_bytes
from pasa_core.folding.stored.format2 import About, Pane
from pasa_core.windows.retention import Retention
from pasa_core.windows.timeline import LATEST, Timeline

PART = "timeline"
_BEFORE_ANY_PANE = -(2**62)


class _StoredTimeline(msgspec.Struct):
    """The part `timeline`: a `Timeline`, and then the other fields of its `Retention`."""

    # A row of three 64-bit integers for each pane: its number, its records and where it opened.
    counts: bytes
    latest: list[Pane]
    total: Count
    forgotten: list[tuple[Pane, Pane]]
    now: Pane | None
    pruned_at: Count = msgspec.field(name="reviewed_at")
    kept: Count
    late: list[tuple[Pane, Count]]


def store(retention: Retention) -> bytes:
    timeline = retention.timeline
    counts = [(pane, n, timeline.opened_at[pane]) for pane, n in sorted(timeline.records.items())]
    stored = _StoredTimeline(
        counts=to_bytes(counts, "<i8"),
        latest=timeline.latest.tolist(),
        total=timeline.total,
        forgotten=timeline.forgotten,
        now=retention.now,
        pruned_at=retention.pruned_at,
        kept=retention.kept,
        late=sorted(retention.late.items()),
    )
    return msgspec.msgpack.encode(stored)


def load(
    count: int, parts: Mapping[str, bytes], about: About, held: Mapping[int, int]
) -> Retention:
    """The stored retention of a window of `count` panes. `held` has each stored pane's records."""
    if PART not in parts:
        return _from_format2(count, about, held)
    stored = unpack(parts[PART], _StoredTimeline)
    rows = to_array(stored.counts, len(stored.counts) // 24, 3, dtype="<i8")
    panes, records, opened_at = rows.T.tolist()
    timeline = Timeline(
        records=dict(zip(panes, records, strict=True)),
        opened_at=dict(zip(panes, opened_at, strict=True)),
        latest=np.array(stored.latest[-LATEST:], np.int64),
        total=stored.total,
        forgotten=stored.forgotten,
    )
    if any(timeline.records.get(pane, 0) < n for pane, n in held.items()):
        raise damaged("its timeline does not count all its records")
    late = dict(stored.late)
    return Retention(count, timeline, stored.now, stored.pruned_at, stored.kept, late)


def _from_format2(count: int, about: About, held: Mapping[int, int]) -> Retention:
    """Make up the timeline that format 2 lacks, as if its panes had opened in time order."""
    timeline = Timeline()
    for pane, records in sorted(held.items()):
        timeline.extend(Timeline.unordered({pane: records}))
    timeline.latest = np.array(about.recent[-LATEST:], np.int64)
    if not about.recent:
        return Retention(count, timeline)
    if about.expired:
        timeline.forgotten = [(_BEFORE_ANY_PANE, about.now - count)]
    return Retention(count, timeline, about.now, timeline.total, len(held))
