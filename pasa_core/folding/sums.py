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
    """All that is summed over a summary's folded rows."""

    coordinates: Coordinates
    quadratic: Quadratic  # the sum of the batches' quadratics
    outcomes: Outcomes
    next_anchor: Floats  # where the search for the next batch's anchor starts
    extremes: Floats  # each column's largest magnitude, which scales the ridge
    bounding_sums: Floats  # `Batch.bounding_sums`, from which separation is detected exactly
    pearson: float  # the Pearson sum, where the dispersion is estimated from it
    meat: Floats | None  # Σ score²·xx', for robust errors
    # What observed information adds to the quadratics' Fisher information: see
    # `Family.excess_curvature`. It is None unless it covers every folded row.
    excess_curvature: Quadratic | None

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
        score_products: Floats | None = None,
    ) -> "Sums":
        """These sums plus those of the anchor's first batch.

        `score_products` is the batch's Σ score·xx', if the caller already has it.
        """
        fit = anchor.point.fits[0]
        batch = fit.batch
        quadratic = self.quadratic + fit.quadratic()
        meat = self.meat
        if meat is not None:
            meat = meat + batch.design.gram(batch.squared_scores(fit.eta, fit.likelihood))
        excess = self.excess_curvature
        if excess is not None:
            if score_products is None:
                score_products = batch.design.gram(fit.likelihood.score)
            curvature = batch.family.excess_curvature * score_products
            excess += Quadratic(fit.beta, 0.0, 0 * fit.beta, curvature)
        if not quadratic.is_finite or not np.isfinite(pearson):
            raise DataError(
                "The values are so large that the sums overflow. "
                "Rescale them, for example by using larger units."
            )
        return Sums(
            coordinates=self.coordinates,
            quadratic=quadratic,
            outcomes=self.outcomes + outcomes,
            next_anchor=fit.beta + anchor.step if anchor.converged else fit.beta,
            extremes=self.extremes,
            bounding_sums=self.bounding_sums + fit.bounding_sums(),
            pearson=self.pearson + pearson,
            meat=meat,
            excess_curvature=excess if excess is not None and excess.is_finite else None,
        )

    def aligned(self, coordinates: Coordinates, embedding: Embedding) -> "Sums":
        """The same sums in the wider columns that the embedding leads to."""
        point = embedding.forward(self.quadratic.point)
        excess = self.excess_curvature
        return replace(
            self,
            coordinates=coordinates,
            quadratic=embedding.quadratic(self.quadratic, point),
            next_anchor=embedding.forward(self.next_anchor),
            extremes=embedding.extremes(self.extremes),
            bounding_sums=embedding.sums(self.bounding_sums),
            meat=None if self.meat is None else embedding.products(self.meat),
            excess_curvature=None if excess is None else embedding.quadratic(excess, point),
        )

    def merge(self, other: "Sums") -> "Sums":
        """The total of two sums in the same columns. It goes on from the larger one's anchor."""
        small, large = sorted((self, other), key=lambda sums: sums.outcomes.n)
        excess = None
        if small.excess_curvature is not None and large.excess_curvature is not None:
            excess = small.excess_curvature + large.excess_curvature
        return replace(
            large,
            quadratic=small.quadratic + large.quadratic,
            outcomes=self.outcomes + other.outcomes,
            extremes=np.maximum(self.extremes, other.extremes),
            bounding_sums=self.bounding_sums + other.bounding_sums,
            pearson=self.pearson + other.pearson,
            meat=None if self.meat is None or other.meat is None else self.meat + other.meat,
            excess_curvature=excess,
        )

    def restricted(self, plan: FoldPlan, numeric: list[int], categorical: list[int]) -> "Sums":
        """The sums of a model with fewer terms, in which the other coefficients are 0."""
        level_counts = tuple(self.coordinates.layout.counts[i] for i in categorical)
        layout = layout_of(plan.formula, level_counts)
        keep = self.coordinates.layout.columns_of(layout)
        square = np.ix_(keep, keep)
        point = np.zeros_like(self.quadratic.point)
        point[keep] = self.quadratic.point[keep]

        def cut(quadratic: Quadratic) -> Quadratic:
            moved = quadratic.at(point)
            return Quadratic(
                point[keep], moved.deviance, moved.gradient[keep], moved.information[square]
            )

        return replace(
            self,
            coordinates=Coordinates(layout, self.coordinates.centre[keep[: layout.dense_width]]),
            quadratic=cut(self.quadratic),
            next_anchor=self.next_anchor[keep],
            extremes=self.extremes[keep],
            bounding_sums=self.bounding_sums[:, keep],
            meat=None if self.meat is None else self.meat[square],
            excess_curvature=None if self.excess_curvature is None else cut(self.excess_curvature),
        )
