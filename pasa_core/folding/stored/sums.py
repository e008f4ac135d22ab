"""The stored form of the sums, and of a sample's priorities. Formats 1 and 2 share them."""

from collections.abc import Sequence
from typing import Annotated

import msgspec
import numpy as np

from pasa_core.basics.framing import damaged
from pasa_core.data.layout import layout_of
from pasa_core.data.rows import Rows
from pasa_core.folding.alignment import Coordinates
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.sample import Drawn
from pasa_core.folding.stored.arrays import to_array, to_bytes
from pasa_core.folding.sums import Sums
from pasa_core.numerics.quadratic import Quadratic


class StoredSums(msgspec.Struct, omit_defaults=True, kw_only=True):
    """`Sums`, with its arrays as bytes."""

    level_counts: list[Annotated[int, msgspec.Meta(ge=1)]]
    n: Annotated[int, msgspec.Meta(ge=1, lt=2**53)]
    scalars: bytes  # the outcomes' weight, mean, spread and saturated part; deviance; Pearson sum
    centre: bytes
    vectors: bytes  # point, gradient, next anchor, extremes and the two bounding sums
    information: bytes
    meat: bytes | None
    excess_curvature: bytes | None = msgspec.field(default=None, name="bend")


def store_sums(sums: Sums) -> StoredSums:
    quadratic = sums.quadratic
    outcomes = sums.outcomes
    excess = sums.excess_curvature
    scalars = [outcomes.weight, outcomes.mean, outcomes.spread, outcomes.saturated]
    vectors = [quadratic.point, quadratic.gradient, sums.next_anchor, sums.extremes]
    return StoredSums(
        level_counts=list(sums.coordinates.layout.counts),
        n=outcomes.n,
        scalars=to_bytes([*scalars, quadratic.deviance, sums.pearson]),
        centre=to_bytes(sums.coordinates.centre),
        vectors=to_bytes([*vectors, *sums.bounding_sums]),
        information=to_bytes(quadratic.information),
        meat=None if sums.meat is None else to_bytes(sums.meat),
        excess_curvature=None if excess is None else _store_quadratic(excess),
    )


def _store_quadratic(quadratic: Quadratic) -> bytes:
    vectors = (quadratic.point, quadratic.gradient, quadratic.information.ravel())
    return to_bytes(np.concatenate([[quadratic.deviance], *vectors]))


def _load_quadratic(stored: bytes, width: int) -> Quadratic:
    numbers = to_array(stored, 1 + (2 + width) * width)
    rows = numbers[1:].reshape(-1, width)
    return Quadratic(
        point=rows[0], deviance=float(numbers[0]), gradient=rows[1], information=rows[2:]
    )


def load_sums(stored: StoredSums, plan: FoldPlan, level_counts: Sequence[int]) -> Sums:
    """The stored sums, if they suit the plan. They lack the levels that no folded row has had."""
    counts = stored.level_counts
    if len(counts) != len(level_counts) or any(map(int.__gt__, counts, level_counts)):
        raise damaged("its levels do not match its columns")
    if (stored.meat is not None) != plan.robust:
        raise damaged("a part is missing")
    layout = layout_of(plan.formula, tuple(counts))
    width = layout.width
    weight, mean, spread, saturated, deviance, pearson = to_array(stored.scalars, 6).tolist()
    if weight <= 0:
        raise damaged("its total weight is not positive")
    point, gradient, next_anchor, extremes, *bounding_sums = to_array(stored.vectors, 6, width)
    excess = None
    if stored.excess_curvature and plan.sums_excess_curvature:
        excess = _load_quadratic(stored.excess_curvature, width)
    return Sums(
        coordinates=Coordinates(layout, to_array(stored.centre, layout.dense_width)),
        quadratic=Quadratic(point, deviance, gradient, to_array(stored.information, width, width)),
        outcomes=Outcomes(n=stored.n, weight=weight, mean=mean, spread=spread, saturated=saturated),
        next_anchor=next_anchor,
        extremes=extremes,
        bounding_sums=np.array(bounding_sums),
        pearson=pearson,
        meat=None if stored.meat is None else to_array(stored.meat, width, width),
        excess_curvature=excess,
    )


def store_priorities(drawn: Drawn) -> bytes:
    """What a sample knows of each row beside the row itself."""
    return to_bytes([drawn.anchors, drawn.importance, drawn.priority])


def load_drawn(rows: Rows, priorities: bytes | memoryview, threshold: float) -> Drawn:
    anchors, importance, priority = to_array(priorities, 3, len(rows))
    if not (0 <= threshold < np.inf and (importance > 0).all() and (priority > 0).all()):
        raise damaged("its sample has no valid priorities")
    return Drawn(rows, anchors, importance, priority, threshold)
