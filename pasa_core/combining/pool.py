"""Line blocks up in one set of columns, whatever levels and centres each one met."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.data.design import choose_centre
from pasa_core.data.layout import layout_of
from pasa_core.data.levels import Levels, ordered_levels, positions
from pasa_core.data.rows import Rows
from pasa_core.families import Likelihood
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.sample import top
from pasa_core.folding.state import BlockState
from pasa_core.folding.summary import Summary, null_formula
from pasa_core.model import Model
from pasa_core.native.design import make_design
from pasa_core.numerics.objective import Batch, Mapper
from pasa_core.numerics.quadratic import Embedding, Quadratic

# With many blocks, each sample is thinned so that the total stays near this.
_SAMPLED_IN_ALL = 2**18


@dataclass(frozen=True)
class Kept:
    """Rows at hand. Sampled ones have `multiples`, and what was folded for them at `anchors`."""

    batch: Batch
    multiples: Floats | None = None
    anchors: Floats | None = None
    folded: Likelihood | None = None

    def quadratic(self, point: Floats) -> Quadratic:
        """The sample's estimate of the block's quadratic."""
        if self.folded is None or self.anchors is None:
            return Quadratic.zero(point)
        kernel, score, weight = self.folded
        move = self.batch.eta(point) - self.anchors
        moved = score - weight * move
        deviance = float(kernel.sum() - move @ (score + moved)) + self.batch.saturated
        design = self.batch.design
        return Quadratic(point, deviance, design.cross(moved), design.gram(weight))


@dataclass(frozen=True)
class Part:
    """One block. `summary` is None if every row is still at hand, since it then adds nothing."""

    summary: Summary | None
    embedding: Embedding
    exact: list[Kept]
    sampled: list[Kept]
    guess: Floats | None
    scale: float = 1.0

    def quadratic(self, point: Floats) -> Quadratic:
        if self.summary is None:
            return Quadratic.zero(point)
        return self.embedding.quadratic(self.summary.quadratic, point) * self.scale


def all_levels(model: Model, blocks: Sequence[BlockState]) -> list[list[str]]:
    return [
        ordered_levels(
            (name for block in blocks for name in block.levels[i]),
            model.level_order.get(factor.column or "", ()),
        )
        for i, factor in enumerate(model.parsed.categorical)
    ]


def total(quadratics: Iterable[Quadratic], point: Floats) -> Quadratic:
    return sum(quadratics, Quadratic.zero(point))


class Pool:
    """Blocks that hold rows. With `null`, their intercept-and-offset models instead."""

    def __init__(
        self,
        model: Model,
        blocks: Sequence[BlockState],
        levels: Levels,
        mapper: Mapper,
        null: bool = False,
    ) -> None:
        self.model, self.mapper, self._null = model, mapper, null
        self.family = self.model.distribution
        formula = null_formula(self.model.parsed) if null else self.model.parsed
        self.levels = [] if null else [list(names) for names in levels]
        self.layout = layout_of(formula, tuple(map(len, self.levels)))
        self.layout.check_width()
        self._share = max(1024, _SAMPLED_IN_ALL // len(blocks))
        self.centre = self._choose_centre(max(blocks, key=lambda block: block.n))
        self.parts: list[Part] = list(mapper(self._line_up, blocks))
        self.summaries = [part.summary for part in self.parts if part.summary is not None]
        self.exact = [kept.batch for part in self.parts for kept in part.exact]
        self.outcomes = sum(
            [*(s.outcomes for s in self.summaries), *map(Outcomes.of, self.exact)], Outcomes()
        )

    def _choose_centre(self, block: BlockState) -> Floats:
        if block.summaries:
            return block.summaries[self._null].centre
        tail = block.tail
        return np.zeros(1) if tail is None else choose_centre(self.layout, tail)

    def _line_up(self, block: BlockState) -> Part:
        maps = [
            positions(own, names) for own, names in zip(block.levels, self.levels, strict=False)
        ]

        def batch(rows: Rows) -> Batch:
            rows = rows.only([], []) if self._null else rows.recoded(maps)
            return Batch(
                self.family, rows, make_design(self.layout, rows, self.centre), rows.weight
            )

        exact = [] if (tail := block.tail) is None else [Kept(batch(tail))]
        if not block.summaries:
            return Part(None, Embedding(np.arange(0), 0, self.centre), exact, [], None)
        summary = block.summaries[self._null]
        folded_maps = [table[:n] for table, n in zip(maps, summary.layout.counts, strict=True)]
        index = summary.layout.columns_in(self.layout, folded_maps)
        embedding = Embedding(index, self.layout.width, summary.centre - self.centre)
        guess, drawn = embedding.forward(summary.guess), summary.sample.drawn()
        if drawn is None:
            return Part(summary, embedding, exact, [], guess)
        if not drawn.threshold:
            return Part(None, embedding, [Kept(batch(drawn.rows)), *exact], [], guess)
        drawn = top([drawn], self._share)
        multiples = drawn.stands_for
        sample = batch(drawn.rows).times(multiples)
        with np.errstate(all="ignore"):
            kept = Kept(sample, multiples, drawn.anchors, sample.likelihood(drawn.anchors))
        return Part(summary, embedding, exact, [kept], guess)

    def rescale(self, scales: Sequence[float]) -> None:
        self.parts = [replace(p, scale=s) for p, s in zip(self.parts, scales, strict=True)]

    def quadratic(self, point: Floats) -> Quadratic:
        return total((part.quadratic(point) for part in self.parts if part.summary), point)

    @property
    def kept(self) -> list[Kept]:
        return [kept for part in self.parts for kept in part.exact + part.sampled]

    @property
    def corrects(self) -> bool:
        """Whether every folded row is either at hand or stood for by a sample."""
        return all(part.sampled or part.summary is None for part in self.parts)
