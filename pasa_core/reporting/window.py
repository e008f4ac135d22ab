"""Which blocks count: all of them, or those whose panes lie in the window."""

from collections.abc import Sequence

from pasa_core.combining.pool import Placed
from pasa_core.folding.partition import PartitionState
from pasa_core.model import Model
from pasa_core.results.parts import Window


def window_end(partitions: Sequence[PartitionState]) -> int | None:
    """The pane after the newest on any partition. One that has had only a few records could be
    wrong about the time, so it counts only until another is sure."""
    if spans := [each.span for each in partitions if each.span is not None]:
        return spans[0].stop
    clocks = [each.clock for each in partitions if len(each.clock.recent)]
    believed = [clock for clock in clocks if clock.settled] or clocks
    return max((clock.now + 1 for clock in believed), default=None)


def in_window(
    model: Model, partitions: Sequence[PartitionState], end: int | None = None
) -> tuple[list[Placed], Window | None]:
    """`end` is the first pane after the window, if that is not the partitions' own."""
    every = [
        # The published estimator takes the tail as one more batch.
        Placed(each.partition, pane, block.without_tail() if block.plan.paper else block)
        for each in partitions
        for pane, block in sorted(each.blocks.items())
    ]
    if model.panes is None:
        return every, None
    if (end := window_end(partitions) if end is None else end) is None:
        return [], None
    start = end - model.panes.count
    window = Window(
        start=int(model.panes.start(start)),
        end=int(model.panes.start(end)),
        expired=sum(each.expired for each in partitions)
        + sum(placed.block.n for placed in every if placed.pane < start),
        late=sum(each.late for each in partitions),
        waiting=sum(placed.block.n for placed in every if placed.pane >= end),
    )
    return [placed for placed in every if start <= placed.pane < end], window
