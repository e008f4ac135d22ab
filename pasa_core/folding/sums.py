"""The quadratics of the rows that have left the cells, and other sums taken at their anchors."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.layout import layout_of
from pasa_core.errors import DataError
from pasa_core.folding.alignment import Coordinates
from pasa_core.folding.outcomes import Outcomes
from pasa_core.folding.plan import FoldPlan
from pasa_core.numerics.newton import NewtonResult
from pasa_core.numerics.quadratic import Embedding, Quadratic


@dataclass(frozen=True)
class Sums:
    coordinates: Coordinates
    quadratic: Quadratic  # the sum of the batches' quadratics
    outcomes: Outcomes
    next_anchor: Floats  # where the search for the next batch's anchor starts
    extremes: Floats  # each column's largest magnitude, which scales the ridge
    bounding_sums: Floats  # `Batch.bounding_sums`, from which separation is told exactly
    pearson: float  # the Pearson sum, where the dispersion is estimated from it
    meat: Floats | None  # Σ score²·xx', for robust errors
    excess_curvature: (
        Quadratic | None
    )  # what `Family.excess_curvature` adds to the quadratics, if all rows are in it

    @staticmethod
    def empty(plan: FoldPlan, coordinates: Coordinates) -> "Sums":
        width = coordinates.layout.width
        zeros = np.zeros(width)
        return Sums(
            coordinates=coordinates,
            quadratic=Quadratic.zero(zeros),
            outcomes=Outcomes(),
            next_anchor=zeros,
            extremes=zeros,
            bounding_sums=np.zeros((2, width)),
            pearson=0.0,
            meat=np.zeros((width, width)) if plan.robust else None,
            excess_curvature=Quadratic.zero(zeros) if plan.sums_excess_curvature else None,
        )

    def take(
        self,
        anchor: NewtonResult,
        outcomes: Outcomes,
        pearson: float,
        scored: Floats | None = None,
    ) -> "Sums":
        """Add the first batch at an anchor, given its other sums. `scored` is Σ score·xx'."""
        fit, meat, excess_curvature = anchor.point.fits[0], self.meat, self.excess_curvature
        quadratic = self.quadratic + fit.quadratic()
        if meat is not None:
            meat = meat + fit.batch.design.gram(fit.batch.squared_scores(fit.eta, fit.likelihood))
        if excess_curvature is not None:
            scored = fit.batch.design.gram(fit.likelihood.score) if scored is None else scored
            excess_curvature += Quadratic(
                fit.beta, 0.0, 0 * fit.beta, fit.batch.family.excess_curvature * scored
            )
        if not quadratic.is_finite or not np.isfinite(pearson):
            raise DataError("The values are so large that the sums overflow. Rescale them.")
        return Sums(
            coordinates=self.coordinates,
            quadratic=quadratic,
            outcomes=self.outcomes + outcomes,
            next_anchor=fit.beta + anchor.step if anchor.converged else fit.beta,
            extremes=self.extremes,
            bounding_sums=self.bounding_sums + fit.bounding_sums(),
            pearson=self.pearson + pearson,
            meat=meat,
            excess_curvature=excess_curvature
            if excess_curvature and excess_curvature.is_finite
            else None,
        )

    def aligned(self, coordinates: Coordinates, embedding: Embedding) -> "Sums":
        point = embedding.forward(self.quadratic.point)
        return replace(
            self,
            coordinates=coordinates,
            quadratic=embedding.quadratic(self.quadratic, point),
            next_anchor=embedding.forward(self.next_anchor),
            extremes=embedding.extremes(self.extremes),
            bounding_sums=embedding.sums(self.bounding_sums),
            meat=None if self.meat is None else embedding.products(self.meat),
            excess_curvature=self.excess_curvature
            and embedding.quadratic(self.excess_curvature, point),
        )

    def merge(self, other: "Sums") -> "Sums":
        """Of sums in the same coordinates. The larger's anchor is the better one to go on from."""
        small, large = sorted((self, other), key=lambda sums: sums.outcomes.n)
        return replace(
            large,
            quadratic=small.quadratic + large.quadratic,
            outcomes=self.outcomes + other.outcomes,
            extremes=np.maximum(self.extremes, other.extremes),
            bounding_sums=self.bounding_sums + other.bounding_sums,
            pearson=self.pearson + other.pearson,
            meat=None if self.meat is None or other.meat is None else self.meat + other.meat,
            excess_curvature=small.excess_curvature
            and large.excess_curvature
            and small.excess_curvature + large.excess_curvature,
        )

    def restricted(self, plan: FoldPlan, numeric: list[int], categorical: list[int]) -> "Sums":
        layout = layout_of(
            plan.formula, tuple(self.coordinates.layout.counts[i] for i in categorical)
        )
        keep = self.coordinates.layout.columns_of(layout)
        square, point = np.ix_(keep, keep), np.zeros_like(self.quadratic.point)
        point[keep] = self.quadratic.point[keep]

        def cut(quadratic: Quadratic) -> Quadratic:
            moved = quadratic.at(point)
            gradient, information = moved.gradient[keep], moved.information[square]
            return Quadratic(point[keep], moved.deviance, gradient, information)

        return replace(
            self,
            coordinates=Coordinates(layout, self.coordinates.centre[keep[: layout.dense_width]]),
            quadratic=cut(self.quadratic),
            next_anchor=self.next_anchor[keep],
            extremes=self.extremes[keep],
            bounding_sums=self.bounding_sums[:, keep],
            meat=None if self.meat is None else self.meat[square],
            excess_curvature=self.excess_curvature and cut(self.excess_curvature),
        )
