"""Everything a block remembers of the batches it has folded."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.data.design import choose_centre
from pasa_core.data.layout import Layout, layout_of
from pasa_core.data.levels import Levels
from pasa_core.data.rows import Rows
from pasa_core.errors import DataError
from pasa_core.folding.anchor import Ridge, find_anchor, linear_anchor, make_ridge, renew
from pasa_core.folding.importance import importance_of
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.sample import Sample, uniforms
from pasa_core.formula import Formula
from pasa_core.model import Model
from pasa_core.native.design import make_design
from pasa_core.numerics.newton import Climb
from pasa_core.numerics.objective import Batch, Objective
from pasa_core.numerics.quadratic import Embedding, Quadratic
from pasa_core.predictor import Predictor


def null_formula(formula: Formula) -> Formula:
    return replace(formula, terms=())


@dataclass
class Summary:
    """`guess` is the next batch's first anchor. `meat` is Σ score²·xx', for robust errors."""

    layout: Layout
    centre: Floats
    quadratic: Quadratic
    guess: Floats
    reach: Floats
    sides: Floats
    pearson: float
    meat: Floats | None
    outcomes: Outcomes
    sample: Sample

    @staticmethod
    def empty(model: Model, formula: Formula, first: Rows) -> "Summary":
        layout = layout_of(formula, (0,) * len(formula.categorical))
        zeros = np.zeros(layout.width)
        return Summary(
            layout,
            choose_centre(layout, first),
            Quadratic.zero(zeros),
            zeros,
            zeros,
            np.zeros((2, layout.width)),
            0.0,
            np.zeros((layout.width, layout.width)) if model.robust else None,
            Outcomes(),
            Sample(model.rows_sampled),
        )

    def fold(self, model: Model, rows: Rows, levels: Levels, stream: int) -> None:
        self._make_room(rows)
        family, position = model.distribution, self.outcomes.n
        batch = Batch(
            family, rows, make_design(self.layout, rows, self.centre), rows.weight, folded=True
        )
        self.outcomes += Outcomes.of(batch)
        if (
            position < 10_000 or model.robust or not family.linear
        ):  # Else the ridge has no more use.
            self.reach = np.maximum(self.reach, batch.design.reach())
        ridge = make_ridge(family, self.layout, self.reach, self.outcomes, [batch])
        anchor = self._anchor(model, batch, ridge, levels, first=position == 0)
        fit = anchor.point.fits[0]
        self.quadratic += fit.quadratic()
        if not self.quadratic.is_finite:
            raise DataError("The values are so large that the sums overflow. Rescale them.")
        self.guess = fit.beta + anchor.step if anchor.converged else fit.beta
        self.sides = self.sides + fit.sides()
        if family.estimates_dispersion and not family.linear:
            self.pearson += float(fit.likelihood.pearson.sum())
        if self.meat is not None:
            self.meat = self.meat + batch.design.gram(fit.likelihood.score**2)
        if model.rows_sampled:
            importance = importance_of(anchor, ridge, self.quadratic.information[0, 0])
            self.sample.offer(rows, fit.eta, importance, uniforms(stream, position, len(rows)))

    def restricted(self, model: Model, numeric: list[int], categorical: list[int]) -> "Summary":
        """The summary of a model that has only some of the terms and the given factors."""
        layout = layout_of(model.parsed, tuple(self.layout.counts[i] for i in categorical))
        keep = self.layout.columns_of(layout)
        square, whole, drawn = np.ix_(keep, keep), self.quadratic, self.sample.drawn()
        if drawn is not None:
            drawn = replace(drawn, rows=drawn.rows.only(numeric, categorical))
        point = np.zeros_like(whole.point)
        point[keep] = whole.point[keep]
        moved = whole.at(point)
        return Summary(
            layout,
            self.centre[keep[: layout.dense_width]],
            Quadratic(point[keep], moved.deviance, moved.gradient[keep], moved.information[square]),
            self.guess[keep],
            self.reach[keep],
            self.sides[:, keep],
            self.pearson,
            None if self.meat is None else self.meat[square],
            self.outcomes,
            Sample(model.rows_sampled, drawn),
        )

    def _make_room(self, rows: Rows) -> None:
        """Add columns for new levels. Codes count up in order of first appearance."""
        seen = rows.codes.max(axis=1).tolist()
        counts = tuple(max(n, top + 1) for n, top in zip(self.layout.counts, seen, strict=True))
        if counts == self.layout.counts:
            return
        layout = layout_of(self.layout.formula, counts)
        wider = Embedding(self.layout.columns_in(layout), layout.width, np.zeros(1))
        self.quadratic = wider.quadratic(self.quadratic, wider.forward(self.quadratic.point))
        self.guess, self.reach, self.sides = map(wider.sums, (self.guess, self.reach, self.sides))
        self.meat = None if self.meat is None else wider.products(self.meat)
        self.layout = layout

    def _anchor(
        self, model: Model, batch: Batch, ridge: Ridge, levels: Levels, first: bool
    ) -> Climb:
        guess = None if first else self.guess
        if batch.family.linear and not model.robust:
            return linear_anchor(self.quadratic, batch, ridge, guess)
        if model.estimator == "paper":
            return renew(self.quadratic, batch, ridge, guess)
        if (fixed := self._fixed_anchor(model, levels)) is not None:
            point = Objective(ridge.quadratic() + self.quadratic, [batch]).at(fixed)
            # One row far outside the anchor's data could otherwise swamp the sums.
            if point.valid and point.fits[0].likelihood.weight.max() < ridge.heaviest:
                return Climb(point, 0 * fixed, True)
        return find_anchor(batch.family, self.quadratic, [batch], ridge, guess)

    def _fixed_anchor(self, model: Model, levels: Levels) -> Floats | None:
        if not isinstance(model.anchor, Predictor):
            return None
        if self.layout.formula.terms == model.parsed.terms:
            return model.anchor.beta_for(self.layout, levels, self.centre)
        intercept = model.anchor.null_intercept
        return None if intercept is None else np.array([intercept])
