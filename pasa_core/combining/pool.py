"""Line blocks up in one set of columns, whatever levels and centres each one met."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.design import choose_centre
from pasa_core.data.layout import layout_of
from pasa_core.data.levels import Levels, factor_levels, positions
from pasa_core.data.rows import Rows
from pasa_core.folding.alignment import Coordinates
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.summary import Summary
from pasa_core.folding.sums import Sums
from pasa_core.glm.families import Likelihood
from pasa_core.model import Model
from pasa_core.native.design import make_design
from pasa_core.numerics.batch import Batch, constant_sum
from pasa_core.numerics.objective import Mapper
from pasa_core.numerics.quadratic import Embedding, Quadratic

# With many blocks the samples are thinned to about this many rows in all, which keeps a refresh
# quick, but each keeps enough to measure its own error.
_SAMPLED_IN_ALL, _LEAST_SAMPLED = 2**18, 1024


class PlacedSummary(NamedTuple):
    """A block that holds rows, and where it stands."""

    partition: int
    pane: int
    summary: Summary


@dataclass(frozen=True)
class RowsAtHand:
    """Rows at hand. Sampled ones were also folded: `folded` is their likelihood at `anchors`."""

    batch: Batch
    anchors: Floats | None = None
    at_anchors: Likelihood | None = None
    bend: float = 0.0  # `Family.excess_curvature`, if the block's sums have it

    @property
    def chance_unsampled(self) -> Floats | None:
        """1 − 1/a. Times a sampled row's term squared, it is the variance that sampling adds."""
        multiples = self.batch.multiples
        return None if multiples is None else 1 - 1 / multiples

    def quadratic(self, point: Floats) -> Quadratic:
        """The sample's estimate of the block's quadratic."""
        if self.at_anchors is None or self.anchors is None:
            return Quadratic.zero(point)
        kernel, score, weight = self.at_anchors
        move = self.batch.eta(point) - self.anchors
        moved = score - weight * move
        deviance = float(kernel.sum() - move @ (score + moved)) + self.batch.saturated
        design = self.batch.design
        return Quadratic(point, deviance, design.cross(moved), design.gram(weight))

    def bent(self, point: Floats) -> tuple[Floats, Floats]:
        """Each row's move in η from its anchor to the point, and the score that its bend takes."""
        if not self.bend or self.at_anchors is None or self.anchors is None:
            return np.zeros(1), np.zeros(1)
        move = self.batch.eta(point) - self.anchors
        return move, self.bend * self.at_anchors.score * move

    def remainder(self, eta: Floats, score: Floats, curved: bool = True) -> Floats:
        """What is left of each row's score at η, once its quadratic's is taken away. If not
        `curved`, only its score at the anchor is."""
        if self.at_anchors is None or self.anchors is None:
            return score
        left = score - self.at_anchors.score
        return left + self.at_anchors.weight * (eta - self.anchors) if curved else left


@dataclass(frozen=True)
class AlignedSummary:
    """One block's share. `sums` is None if every row is at hand, since they then add nothing."""

    placed: PlacedSummary
    at_hand: list[RowsAtHand]
    sums: Sums | None = None
    embedding: Embedding | None = None  # from the sums' columns into the pool's
    scale: float = 1.0  # the published estimator's weight

    def quadratic(self, point: Floats) -> Quadratic:
        if self.sums is None or self.embedding is None:
            return Quadratic.zero(point)
        return self.embedding.quadratic(self.sums.quadratic, point) * self.scale


def all_levels(model: Model, blocks: Sequence[PlacedSummary]) -> list[list[str]]:
    return [
        factor_levels(
            factor,
            (name for placed in blocks for name in placed.summary.levels[i]),
            model.level_order,
        )
        for i, factor in enumerate(model.parsed.categorical)
    ]


def total(quadratics: Iterable[Quadratic], point: Floats) -> Quadratic:
    return sum(quadratics, Quadratic.zero(point))


class Pool:
    """`formula` is the model's own, with its reference levels, or else its null model's."""

    def __init__(
        self, model: Model, blocks: Sequence[PlacedSummary], levels: Levels, mapper: Mapper
    ) -> None:
        self.model, self.mapper, self.plan = model, mapper, blocks[0].summary.plan
        self.family, self.levels = model.distribution, [list(names) for names in levels]
        formula = self.plan.formula if self.plan.is_null else model.parsed
        self.layout = layout_of(formula, tuple(map(len, self.levels)))
        self.layout.check_width()
        self.centre = self._choose_centre(max((p.summary for p in blocks), key=lambda b: b.n))
        sampling = sum(placed.summary.sums is not None for placed in blocks)
        self._most_sampled = max(_LEAST_SAMPLED, _SAMPLED_IN_ALL // max(sampling, 1))
        self.summaries: list[AlignedSummary] = list(mapper(self._line_up, blocks))
        self.folded = [(s.sums, s.embedding) for s in self.summaries if s.sums and s.embedding]
        self.at_hand = [kept for share in self.summaries for kept in share.at_hand]
        self.exact = [kept.batch for kept in self.at_hand if kept.at_anchors is None]
        each = [*(sums.outcomes for sums, _ in self.folded), *map(Outcomes.of, self.exact)]
        self.outcomes = sum(each, Outcomes())

    def _choose_centre(self, block: Summary) -> Floats:
        if rows := None if block.sums else block.cells.table or block.tail:
            return choose_centre(self.layout, rows)
        return block.sums.coordinates.centre if block.sums else np.zeros(self.layout.dense_width)

    def _line_up(self, placed: PlacedSummary) -> AlignedSummary:
        block = placed.summary
        maps = [positions(*pair) for pair in zip(block.levels, self.levels, strict=True)]

        def batch(rows: Rows, multiples: Floats | None = None) -> Batch:
            rows = rows.recoded(maps)
            return Batch(self.family, rows, make_design(self.layout, rows, self.centre), multiples)

        kept = [
            RowsAtHand(batch(rows)) for rows in (block.cells.table, block.tail) if rows is not None
        ]
        drawn = block.sample.drawn()
        if block.sums is None:
            return AlignedSummary(placed, kept)
        if drawn is not None and not drawn.threshold:
            return AlignedSummary(placed, [RowsAtHand(batch(drawn.rows)), *kept])
        if (drawn := block.sample.thinned(self._most_sampled)) is not None:
            sample = batch(drawn.rows, drawn.multiples)
            with np.errstate(all="ignore"):
                folded = sample.likelihood(drawn.anchors)
            bend = self.family.excess_curvature if block.sums.excess_curvature else 0.0
            kept.append(RowsAtHand(sample, drawn.anchors, folded, bend))
        embedding = block.sums.coordinates.into(Coordinates(self.layout, self.centre), maps)
        return AlignedSummary(placed, kept, block.sums, embedding)

    def rescale(self, scales: Sequence[float]) -> None:
        self.summaries = [replace(p, scale=s) for p, s in zip(self.summaries, scales, strict=True)]

    def quadratic(self, point: Floats) -> Quadratic:
        return total((share.quadratic(point) for share in self.summaries if share.sums), point)

    @property
    def corrects(self) -> bool:
        """Whether every folded row is either at hand or stood for by a sample."""
        return self.plan.sample_size > 0 or not self.folded

    @property
    def constant(self) -> float:
        """`Family.constant` of all rows. It is NaN if some block lacks it."""
        blocks = [share.placed.summary for share in self.summaries]
        tails = [constant_sum(self.family, b.tail) for b in blocks if b.tail]
        return sum(np.nan if b.constant is None else b.constant for b in blocks) + sum(tails)
