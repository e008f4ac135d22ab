"""The quadratics of the rows that have left the cells, and other sums taken at their anchors."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.layout import layout_of
from pasa_core.errors import DataError
from pasa_core.folding.alignment import Basis
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.plan import Plan
from pasa_core.numerics.newton import Climb
from pasa_core.numerics.quadratic import Embedding, Quadratic


@dataclass(frozen=True)
class Sums:
    basis: Basis
    quadratic: Quadratic  # the sum of the batches' quadratics
    outcomes: Outcomes
    next_anchor: Floats  # where the search for the next batch's anchor starts
    extremes: Floats  # each column's largest magnitude, which scales the ridge
    restraints: Floats  # `Batch.restraints`, from which separation is told exactly
    pearson: float  # the Pearson sum, where the dispersion is estimated from it
    meat: Floats | None  # Σ score²·xx', for robust errors
    bend: Quadratic | None  # what `Family.bend` adds to the quadratics, if all rows are in it

    @staticmethod
    def empty(plan: Plan, basis: Basis) -> "Sums":
        width = basis.layout.width
        zeros = np.zeros(width)
        return Sums(
            basis=basis,
            quadratic=Quadratic.zero(zeros),
            outcomes=Outcomes(),
            next_anchor=zeros,
            extremes=zeros,
            restraints=np.zeros((2, width)),
            pearson=0.0,
            meat=np.zeros((width, width)) if plan.robust else None,
            bend=Quadratic.zero(zeros) if plan.bends else None,
        )

    def take(
        self,
        anchor: Climb,
        outcomes: Outcomes,
        pearson: float,
        scored: Floats | None = None,
    ) -> "Sums":
        """Add the first batch at an anchor, given its other sums. `scored` is Σ score·xx'."""
        fit, meat, bend = anchor.point.fits[0], self.meat, self.bend
        quadratic = self.quadratic + fit.quadratic()
        if meat is not None:
            meat = meat + fit.batch.design.gram(fit.batch.squared_scores(fit.eta, fit.likelihood))
        if bend is not None:
            scored = fit.batch.design.gram(fit.likelihood.score) if scored is None else scored
            bend += Quadratic(fit.beta, 0.0, 0 * fit.beta, fit.batch.family.bend * scored)
        if not quadratic.is_finite or not np.isfinite(pearson):
            raise DataError("The values are so large that the sums overflow. Rescale them.")
        return Sums(
            basis=self.basis,
            quadratic=quadratic,
            outcomes=self.outcomes + outcomes,
            next_anchor=fit.beta + anchor.step if anchor.converged else fit.beta,
            extremes=self.extremes,
            restraints=self.restraints + fit.restraints(),
            pearson=self.pearson + pearson,
            meat=meat,
            bend=bend if bend and bend.is_finite else None,
        )

    def aligned(self, basis: Basis, embedding: Embedding) -> "Sums":
        point = embedding.forward(self.quadratic.point)
        return replace(
            self,
            basis=basis,
            quadratic=embedding.quadratic(self.quadratic, point),
            next_anchor=embedding.forward(self.next_anchor),
            extremes=embedding.extremes(self.extremes),
            restraints=embedding.sums(self.restraints),
            meat=None if self.meat is None else embedding.products(self.meat),
            bend=self.bend and embedding.quadratic(self.bend, point),
        )

    def merge(self, other: "Sums") -> "Sums":
        """Of sums in the same basis. The larger's anchor is the better one to go on from."""
        small, large = sorted((self, other), key=lambda sums: sums.outcomes.n)
        return replace(
            large,
            quadratic=small.quadratic + large.quadratic,
            outcomes=self.outcomes + other.outcomes,
            extremes=np.maximum(self.extremes, other.extremes),
            restraints=self.restraints + other.restraints,
            pearson=self.pearson + other.pearson,
            meat=None if self.meat is None or other.meat is None else self.meat + other.meat,
            bend=small.bend and large.bend and small.bend + large.bend,
        )

    def restricted(self, plan: Plan, numeric: list[int], categorical: list[int]) -> "Sums":
        layout = layout_of(plan.formula, tuple(self.basis.layout.counts[i] for i in categorical))
        keep = self.basis.layout.columns_of(layout)
        square, point = np.ix_(keep, keep), np.zeros_like(self.quadratic.point)
        point[keep] = self.quadratic.point[keep]

        def cut(quadratic: Quadratic) -> Quadratic:
            moved = quadratic.at(point)
            gradient, information = moved.gradient[keep], moved.information[square]
            return Quadratic(point[keep], moved.deviance, gradient, information)

        return replace(
            self,
            basis=Basis(layout, self.basis.centre[keep[: layout.dense_width]]),
            quadratic=cut(self.quadratic),
            next_anchor=self.next_anchor[keep],
            extremes=self.extremes[keep],
            restraints=self.restraints[:, keep],
            meat=None if self.meat is None else self.meat[square],
            bend=self.bend and cut(self.bend),
        )
