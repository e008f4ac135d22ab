"""A fitted linear predictor, in the internal columns: for predictions and as an anchor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.layout import Layout, layout_of
from pasa_core.data.levels import Levels, positions
from pasa_core.errors import ModelError
from pasa_core.formula import Formula


def _keys(formula: Formula) -> list[list[str]]:
    return [[factor.key for factor in term] for term in formula.terms]


@dataclass(frozen=True, eq=False)
class Predictor:
    """The linear predictor η = (x − centre)'β of a fit.

    `null_intercept` is the intercept of the model that has only the offset.
    """

    formula: Formula
    link: str
    levels: list[list[str]]
    centre: Floats
    beta: Floats
    null_intercept: float | None = None

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.formula, tuple(map(len, self.levels)))

    def check_fits(self, formula: Formula, link: str) -> None:
        """Refuse to be the anchor of a model with other terms or another link."""
        if _keys(formula) != _keys(self.formula) or link != self.link:
            raise ModelError(
                f"anchor was fitted as '{self.formula.for_stream()}' with the {self.link} link. "
                "Give a result with this model's terms and link."
            )

    def beta_for(self, layout: Layout, levels: Levels, centre: Floats) -> Floats:
        """The same predictor in other columns. An unknown level counts as the reference."""
        maps = [
            positions(names[:count], fitted_levels)
            for names, count, fitted_levels in zip(levels, layout.counts, self.levels, strict=True)
        ]
        index = layout.columns_in(self.layout, maps)
        beta = np.where(index >= 0, self.beta[index], 0.0)
        beta[0] += (centre - self.centre) @ beta[: len(centre)]
        return beta

    def widened(self, formula: Formula) -> "Predictor":
        """The same predictor in a formula with more terms, whose coefficients are 0."""
        levels_by_factor = dict(zip(self.formula.categorical, self.levels, strict=True))
        levels = [levels_by_factor.get(factor, []) for factor in formula.categorical]
        layout = layout_of(formula, tuple(map(len, levels)))
        index = layout.columns_of(self.layout)
        beta = np.zeros(layout.width)
        beta[index] = self.beta
        centre = np.zeros(layout.dense_width)
        centre[index[: len(self.centre)]] = self.centre
        return Predictor(formula, self.link, levels, centre, beta, self.null_intercept)

    def to_dict(self) -> dict[str, Any]:
        return {
            "levels": self.levels,
            "centre": self.centre.tolist(),
            "beta": self.beta.tolist(),
            "null_intercept": self.null_intercept,
        }
