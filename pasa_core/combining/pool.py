"""The first step of the combine: line all the summaries up in one set of columns.

Each summary met levels and chose a centre of its own, so their sums cannot be added as they are.
"""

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

# With many summaries, the samples are thinned to about this many rows in all, which keeps a refresh
# quick. Each still keeps enough rows to measure its own error. Both sizes are judgements.
_SAMPLED_IN_ALL = 2**18
_LEAST_SAMPLED = 1024


class PlacedSummary(NamedTuple):
    """A summary that holds rows, with the partition and the pane that it belongs to."""

    partition: int
    pane: int
    summary: Summary


@dataclass(frozen=True)
class RowsAtHand:
    """Rows that can still be evaluated exactly: a summary's tail, its cells or its sample.

    A sample's rows are in the sums too, as quadratics. So that those can be taken out again, a
    sample also has each row's η at its anchor, and its likelihood there.
    """

    batch: Batch
    anchors: Floats | None = None
    at_anchors: Likelihood | None = None
    excess_curvature: float = 0.0  # `Family.excess_curvature`, if the sums allow for it

    @property
    def chance_unsampled(self) -> Floats | None:
        """Each row's chance of having been left out of the sample. None if this is no sample.

        It is 1 − 1/a for a row that stands for a rows. Times the square of the row's part in some
        total, it gives the variance that sampling adds to that total.
        """
        multiples = self.batch.multiples
        return None if multiples is None else 1 - 1 / multiples

    def quadratic(self, point: Floats) -> Quadratic:
        """The sample's estimate of the quadratic in the sums. It is zero for other rows."""
        if self.at_anchors is None or self.anchors is None:
            return Quadratic.zero(point)
        kernel, score, weight = self.at_anchors
        move = self.batch.eta(point) - self.anchors
        moved_score = score - weight * move
        deviance = float(kernel.sum() - move @ (score + moved_score)) + self.batch.saturated
        design = self.batch.design
        return Quadratic(point, deviance, design.cross(moved_score), design.gram(weight))

    def excess_at(self, point: Floats) -> tuple[Floats, Floats]:
        """How far each row's η is from its anchor, and the score that excess curvature takes."""
        if not self.excess_curvature or self.at_anchors is None or self.anchors is None:
            return np.zeros(1), np.zeros(1)
        move = self.batch.eta(point) - self.anchors
        return move, self.excess_curvature * self.at_anchors.score * move

    def remainder(self, eta: Floats, score: Floats, curved: bool = True) -> Floats:
        """The part of each row's score at η that the sums do not already hold.

        The sums hold the score of the row's quadratic or, if not `curved`, its score at the anchor.
        """
        if self.at_anchors is None or self.anchors is None:
            return score
        change = score - self.at_anchors.score
        if not curved:
            return change
        return change + self.at_anchors.weight * (eta - self.anchors)


@dataclass(frozen=True)
class AlignedSummary:
    """One summary, in the pool's columns.

    `sums` is None if every row is at hand, since the sums then add nothing.
    """

    placed: PlacedSummary
    at_hand: list[RowsAtHand]
    sums: Sums | None = None
    embedding: Embedding | None = None  # from the sums' columns into the pool's
    scale: float = 1.0  # the published estimator's weight

    def quadratic(self, point: Floats) -> Quadratic:
        """The quadratic of the folded rows, expanded round `point`."""
        if self.sums is None or self.embedding is None:
            return Quadratic.zero(point)
        return self.embedding.quadratic(self.sums.quadratic, point) * self.scale


def all_levels(model: Model, summaries: Sequence[PlacedSummary]) -> list[list[str]]:
    """The levels of each categorical factor that any summary has met, in the model's order."""
    return [
        factor_levels(
            factor,
            (name for placed in summaries for name in placed.summary.levels[i]),
            model.level_order,
        )
        for i, factor in enumerate(model.parsed.categorical)
    ]


def total(quadratics: Iterable[Quadratic], point: Floats) -> Quadratic:
    """The sum of quadratics that are all expanded round `point`."""
    return sum(quadratics, Quadratic.zero(point))


class Pool:
    """All the summaries that a fit rests on, in one set of columns.

    Every row is either in the sums of `folded` or in a batch of `exact`. `at_hand` has those
    batches, and the samples of the folded rows too.
    """

    def __init__(
        self, model: Model, summaries: Sequence[PlacedSummary], levels: Levels, mapper: Mapper
    ) -> None:
        self.model = model
        self.mapper = mapper
        self.plan = summaries[0].summary.plan
        self.family = model.distribution
        self.levels = [list(names) for names in levels]

        # Reference levels do not shape the state, so they come from the model's own formula.
        formula = self.plan.formula if self.plan.is_null else model.parsed
        self.layout = layout_of(formula, tuple(map(len, self.levels)))
        self.layout.check_width()
        largest = max(summaries, key=lambda placed: placed.summary.n)
        self.centre = self._choose_centre(largest.summary)

        sample_count = sum(placed.summary.sums is not None for placed in summaries)
        self._most_sampled = max(_LEAST_SAMPLED, _SAMPLED_IN_ALL // max(sample_count, 1))
        self.summaries: list[AlignedSummary] = list(mapper(self._align, summaries))

        self.folded = [
            (aligned.sums, aligned.embedding)
            for aligned in self.summaries
            if aligned.sums and aligned.embedding
        ]
        self.at_hand = [part for aligned in self.summaries for part in aligned.at_hand]
        self.exact = [part.batch for part in self.at_hand if part.at_anchors is None]
        folded_outcomes = [sums.outcomes for sums, _ in self.folded]
        exact_outcomes = [Outcomes.of(batch) for batch in self.exact]
        self.outcomes = sum(folded_outcomes + exact_outcomes, Outcomes())

    def _choose_centre(self, largest: Summary) -> Floats:
        """The values to subtract from the numeric columns, so that their sums keep their digits.

        Any point near the data serves, so it comes from the largest summary alone.
        """
        if largest.sums:
            return largest.sums.coordinates.centre
        rows = largest.cells.table or largest.tail
        if rows:
            return choose_centre(self.layout, rows)
        return np.zeros(self.layout.dense_width)

    def _align(self, placed: PlacedSummary) -> AlignedSummary:
        """Express one summary in the pool's columns."""
        summary = placed.summary
        level_maps = [positions(*pair) for pair in zip(summary.levels, self.levels, strict=True)]

        def batch(rows: Rows, multiples: Floats | None = None) -> Batch:
            rows = rows.recoded(level_maps)
            return Batch(self.family, rows, make_design(self.layout, rows, self.centre), multiples)

        unfolded = (summary.cells.table, summary.tail)
        at_hand = [RowsAtHand(batch(rows)) for rows in unfolded if rows is not None]
        drawn = summary.sample.drawn()
        if summary.sums is None:
            return AlignedSummary(placed, at_hand)
        if drawn is not None and not drawn.threshold:
            # The sample still holds every folded row, so the sums are not needed.
            return AlignedSummary(placed, [RowsAtHand(batch(drawn.rows)), *at_hand])

        thinned = summary.sample.thinned(self._most_sampled)
        if thinned is not None:
            sample = batch(thinned.rows, thinned.multiples)
            with np.errstate(all="ignore"):
                at_anchors = sample.likelihood(thinned.anchors)
            excess = self.family.excess_curvature if summary.sums.excess_curvature else 0.0
            at_hand.append(RowsAtHand(sample, thinned.anchors, at_anchors, excess))
        embedding = summary.sums.coordinates.into(Coordinates(self.layout, self.centre), level_maps)
        return AlignedSummary(placed, at_hand, summary.sums, embedding)

    def rescale(self, scales: Sequence[float]) -> None:
        """Give each summary the weight that the published estimator gives it."""
        self.summaries = [
            replace(aligned, scale=scale)
            for aligned, scale in zip(self.summaries, scales, strict=True)
        ]

    def quadratic(self, point: Floats) -> Quadratic:
        """The quadratic of all folded rows, expanded round `point`."""
        return total(
            (aligned.quadratic(point) for aligned in self.summaries if aligned.sums), point
        )

    @property
    def corrects(self) -> bool:
        """Whether every folded row is either at hand or stood for by a sample."""
        return self.plan.sample_size > 0 or not self.folded

    @property
    def constant(self) -> float:
        """The part of the log-likelihood that β cannot change. It is NaN if a summary lacks it."""
        summaries = [aligned.placed.summary for aligned in self.summaries]
        stored = [np.nan if each.constant is None else each.constant for each in summaries]
        of_tails = [constant_sum(self.family, each.tail) for each in summaries if each.tail]
        return sum(stored) + sum(of_tails)
