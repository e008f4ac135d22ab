"""A file may be in any order, so a first pass finds where its window ends."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from itertools import accumulate

import numpy as np

from pasa_core.data.prepare import Prepared
from pasa_core.fitting.dealer import Chunk
from pasa_core.fitting.workers import Workers
from pasa_core.folding.clock import VOTERS
from pasa_core.model import Model
from pasa_core.results.text import moment

# As few rows as could not move a stream's window are isolated, if at the earlier rate this many
# would have come in the same time.
_FEW, _EXPECTED = VOTERS // 2, 100


def rows_by_pane(prepared: Prepared) -> Counter[int]:
    panes, counts = np.unique(np.asarray(prepared.rows.panes), return_counts=True)
    return Counter(dict(zip(panes.tolist(), counts.tolist(), strict=True)))


def count_panes(chunks: Iterable[Chunk], workers: Workers) -> Counter[int]:
    def count(chunk: Chunk) -> Counter[int]:
        return rows_by_pane(chunk())

    counts = Counter[int]()
    for own in workers.stream(partial(count, chunk) for chunk in chunks):
        counts.update(own)
    return counts


def last_window(model: Model, counts: Counter[int]) -> range | None:
    """The panes to keep, given how many usable rows each has."""
    if model.panes is None:
        return None
    end = max(counts, default=0) + 1
    return range(end - model.panes.count, end)


def about_the_end(model: Model, counts: Counter[int]) -> list[str]:
    newest_first = sorted(counts, reverse=True)
    running = zip(newest_first, accumulate(map(counts.__getitem__, newest_first)), strict=True)
    bulk = next((pane for pane, total in running if total > _FEW), None)
    if model.panes is None or bulk is None:
        return []
    rate = sum(counts[bulk - age] for age in range(model.panes.count)) / model.panes.count
    if rate * (newest_first[0] - bulk - 1) < _EXPECTED:
        return []
    few = sum(count for pane, count in counts.items() if pane > bulk)
    when = moment(model.panes.start(bulk + 1), model.timezone)
    return [
        f"The window's end is set by {few} isolated row{'s' * (few > 1)}: all the others are from "
        f"before {when}. If those times are wrong, correct them, or leave them out with where."
    ]
