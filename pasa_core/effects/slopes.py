"""A numeric variable's average slope: the mean over the rows of dμ/dx."""

from dataclasses import replace

import numpy as np

from pasa_core.basics.arrays import Floats, Mask
from pasa_core.data.design import Design
from pasa_core.data.layout import TermSpan
from pasa_core.effects.derivatives import derivative
from pasa_core.effects.means import ROUNDING
from pasa_core.effects.population import Fit, NoAverageError, Population, Values
from pasa_core.formula import Factor
from pasa_core.formula.expressions import bare
from pasa_core.formula.variables import Variable
from pasa_core.glm.links import Link
from pasa_core.native.design import make_design
from pasa_core.numerics.factorise import dependencies, inverse_root

_STEP = 1e-5  # in η, near the cube root of a double's precision

_ALIASED = (
    "It cannot be told apart from other terms, in all rows or in some level. Merge rare levels, "
    "or remove the aliased term."
)


def _curvature(link: Link, eta: Floats) -> Floats:
    """d²μ/dη². A link that breaks off at 0 has η for its only scale."""
    step = _STEP * (1.0 if link.mean_at_zero is None else np.abs(eta))
    above, below = (link.slope(at, link.mean(at)) for at in (eta + step, eta - step))
    curvature: Floats = (above - below) / (2 * step)
    return curvature


class Slope:
    """The slope of each row's predicted mean in one numeric variable.

    A term is a product of factors. So dη/dx has a part for each factor that x acts through: the
    terms that hold the factor, with its derivative in its place.
    """

    def __init__(self, fit: Fit, variable: Variable) -> None:
        self._fit = fit
        self._variable = variable
        self._link = fit.model.distribution.link
        self._layout = fit.predictor.layout
        self._formula = fit.predictor.formula
        self._factors = [f for f in self._formula.factors if f in variable.through]
        self._offsets = [f for f in self._formula.offsets if f in variable.through]

    def _columns_with(self, factor: Factor) -> Mask:
        columns = np.zeros(self._layout.width, bool)
        for span in self._layout.spans:
            columns[span.columns] = factor in span.term
        return columns

    def direction(self, over: Population) -> Floats:
        """The combination of columns that is nearest to dη/dx. Often it is that exactly."""
        eta_slope, _ = self._eta_slope(over)
        gram = over.design.gram(over.weight)
        every = np.arange(len(gram))
        root = inverse_root(gram, every[~dependencies(gram, every)[0]])
        sums = over.design.cross(over.weight * eta_slope)
        return 0 * sums if root is None else (root @ sums) @ root

    def check_folded(self, information: Floats) -> None:
        """Nothing needs checking for a slope.

        A level that is too rare to have a slope has rows of such leverage that they are at hand.
        """

    def at(self, over: Population) -> Values:
        """Each row's dμ/dx."""
        fit = self._fit
        link = self._link
        (eta_slope, parts) = self._eta_slope(over)
        eta = over.eta(fit.predictor.beta)
        slope = link.slope(eta, link.mean(eta))
        curvature = _curvature(link, eta)
        is_separated = over.design.moves_along(fit.separating_directions)
        slope = np.where(is_separated, 0, slope)
        curvature = np.where(is_separated, 0, curvature)

        gradient = np.zeros(self._layout.width)
        unknown = np.vstack([fit.aliases, fit.separating_directions])
        moves, sizes = np.zeros((2, len(unknown), len(eta_slope)))
        for design, columns in parts:
            gradient += design.cross(over.weight * slope) * columns
            for k in np.flatnonzero(unknown[:, columns].any(axis=1)):
                moves[k] += design.times(unknown[k] * columns)
                sizes[k] += design.magnitudes().times(np.abs(unknown[k]) * columns)
        self._check_known(np.abs(moves) > 1e-6 * sizes, is_separated)
        gradient += over.design.cross(over.weight * curvature * eta_slope)
        return Values(slope * eta_slope, gradient)

    def _eta_slope(self, over: Population) -> tuple[Floats, list[tuple[Design, Mask]]]:
        """dη/dx, and its parts: for each factor, a design and the columns of it that count."""
        rows = over.rows
        places = {f.column: rows.lead + i for i, f in enumerate(self._formula.numeric)}
        raw = {name: rows.values[places[name]] for name in self._variable.fields}
        parts = [(self._differentiated(f, over, raw), self._columns_with(f)) for f in self._factors]
        eta_slopes = [design.times(self._fit.predictor.beta * columns) for design, columns in parts]
        return np.sum(eta_slopes + [self._derivative(f, raw) for f in self._offsets], axis=0), parts

    def _check_known(self, moves: Mask, is_separated: Mask) -> None:
        """Raise `NoAverageError` if the slope changes along a direction that the data leave open.

        `moves` has a row for each alias, and then one for each separating direction.
        """
        aliases = len(self._fit.aliases)
        if moves[:aliases, ~is_separated].any():
            raise NoAverageError(_ALIASED)
        if moves[aliases:].any() or is_separated.all():
            raise NoAverageError(
                "It rests on a coefficient without a finite estimate (separation). Wait for more "
                "data, or remove the term."
            )

    def _derivative(self, factor: Factor, raw: dict[str, Floats]) -> Floats:
        name = self._variable.name
        slopes = derivative(self._fit.model, factor, name, raw)
        if not np.isfinite(slopes).all():
            at = raw[name][~np.isfinite(slopes)][0]
            raise NoAverageError(
                f"{factor.label} has no slope at {name} = {at:g}. "
                "Use another function, or leave such rows out with where."
            )
        return slopes

    def _differentiated(self, factor: Factor, over: Population, raw: dict[str, Floats]) -> Design:
        """The design with one factor replaced by its derivative."""
        rows = replace(over.rows, columns=over.rows.values.copy())
        rows.values[rows.lead + self._formula.numeric.index(factor)] = self._derivative(factor, raw)
        return make_design(self._layout, rows, np.zeros(self._layout.dense_width))

    def from_sums(self, sums: Floats, offsets: float) -> tuple[float, Floats] | None:
        """A linear model's total and its gradient, if the sums of the columns hold them."""
        if self._offsets:
            return None
        fit = self._fit
        gradient = np.zeros(self._layout.width)
        uncentred = sums.copy()
        uncentred[: self._layout.dense_width] += sums[0] * fit.predictor.centre
        for span in self._layout.spans:
            for factor in (f for f in self._factors if f in span.term):
                if (part := self._differentiated_sums(span, factor, uncentred)) is None:
                    return None
                gradient[span.columns] += part
        sizes = np.abs(fit.aliases) @ np.abs(gradient)
        if (np.abs(fit.aliases @ gradient) > ROUNDING * sizes).any():
            raise NoAverageError(_ALIASED)
        return float(gradient @ fit.predictor.beta), gradient

    def _differentiated_sums(self, span: TermSpan, factor: Factor, sums: Floats) -> Floats | None:
        """A term's column sums with one factor differentiated, if the sums hold them.

        They may for x, whose derivative is 1, and for x², whose derivative is 2x.
        """
        numeric = self._formula.numeric
        node = bare(factor.node)
        rest = [i for i in span.numeric if numeric[i] != factor]
        if factor.column is not None:
            return self._margin(rest, span, sums)
        if node.is_binary("**") and (node.args[0].kind, str(node.args[1])) == ("name", "2"):
            raw = [f.column for f in numeric].index(self._variable.name)
            margin = self._margin([*rest, raw], span, sums)
            return None if margin is None else 2 * margin
        return None

    def _margin(self, numeric: list[int], cells: TermSpan, sums: Floats) -> Floats | None:
        """The sum of a product of numeric factors in each of a term's cells."""
        if not numeric and not cells.categorical:
            return sums[:1]
        wanted = cells.categorical
        for span in self._layout.spans:
            if sorted(span.numeric) == sorted(numeric) and {*wanted} <= {*span.categorical}:
                table = sums[span.columns].reshape(span.shape, order="F")
                axes = [span.categorical.index(i) for i in wanted]
                moved = np.moveaxis(table, axes, range(len(axes)))
                margin: Floats = moved.reshape(cells.width, -1, order="F").sum(axis=1)
                return margin
        return None
