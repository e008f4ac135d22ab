"""A level's adjusted mean: the average prediction, with every row set to that level."""

import numpy as np

from pasa_core.basics.arrays import Floats, Ints, Mask
from pasa_core.effects.population import Fit, NoAverageError, Population, Values

# Less than this share of a sum's terms is rounding. One row in a billion is more.
ROUNDING = 1e-10


class LevelMean:
    """The prediction for each row, had one categorical factor been at a given level.

    The internal design has a column for every cell of a term. So setting a factor to a level only
    sends each column to another, and needs no new design: η = X·β[index].
    """

    def __init__(self, fit: Fit, place: int, level: int) -> None:
        self._fit = fit
        self._link = fit.model.distribution.link
        layout = fit.predictor.layout
        maps: list[range | list[int]] = [range(count) for count in layout.counts]
        maps[place] = [level] * layout.counts[place]
        self._index: Ints = layout.columns_in(layout, maps)
        self._beta: Floats = fit.predictor.beta[self._index]
        self._name = repr(fit.predictor.levels[place][level])
        self._aliases = self._changed(fit.aliases)

    def _changed(self, directions: Floats) -> Floats:
        """The directions that the level changes, as it leaves them."""
        moved = directions[:, self._index]
        changed: Floats = moved[(moved != directions).any(axis=1)]
        return changed

    def _sums_at_level(self, sums: Floats) -> Floats:
        """Sums by column, as they would be with every row at the level."""
        return np.bincount(self._index, sums, len(sums)).astype(np.float64, copy=False)

    def _unseen(self) -> NoAverageError:
        return NoAverageError(
            f"The mean of {self._name} needs a combination of values that the data lack, such as "
            "an empty cell of an interaction. Merge rare levels, or remove the aliased term."
        )

    def direction(self, over: Population) -> Floats:
        """The combination of columns that says most about its values."""
        return self._beta

    def check_folded(self, information: Floats) -> None:
        """Raise `NoAverageError` unless the folded rows can be set to the level."""
        sizes = np.sqrt(information[0, 0] * np.abs(information.diagonal()))
        moves = np.abs(self._aliases @ information[0])
        if (moves > ROUNDING * (np.abs(self._aliases) @ sizes)).any():
            raise self._unseen()

    def at(self, over: Population) -> Values:
        """Each row's predicted mean at the level."""
        if over.design.moves_along(self._aliases).any():
            raise self._unseen()
        eta = over.eta(self._beta)
        mean = self._link.mean(eta)
        slope = self._link.slope(eta, mean)
        if (is_separated := self._separated(over)).any():
            mean = np.where(is_separated, over.rows.y, mean)
            slope = np.where(is_separated, 0, slope)
        least, most = self._fit.model.distribution.mean_range
        if not (np.isfinite(mean + slope) & (mean >= least) & (mean <= most)).all():
            raise NoAverageError(
                f"At {self._name}, some rows' predictions are outside what the family and link "
                "allow. Use the family's default link."
            )
        return Values(mean, self._sums_at_level(over.design.cross(over.weight * slope)))

    def _separated(self, over: Population) -> Mask:
        """The rows that are separated by another variable, and keep their outcome at any level."""
        separating_directions = self._fit.separating_directions
        moved = separating_directions[:, self._index]
        is_separated = over.design.moves_along(moved)
        if (is_separated & over.design.moves_along(moved - separating_directions)).any():
            raise NoAverageError(
                f"The mean of {self._name} rests on a coefficient without a finite estimate "
                "(separation). Wait for more data, or merge rare levels."
            )
        return is_separated

    def from_sums(self, sums: Floats, offsets: float) -> tuple[float, Floats] | None:
        """A linear model's total and its gradient, from Σw·x and Σw·offset."""
        return float(sums @ self._beta) + offsets, self._sums_at_level(sums)
