"""Move sums to a wider set of columns, as when a new level appears or two summaries are merged."""

from collections.abc import Sequence
from dataclasses import dataclass

from pasa_core.basics.arrays import Floats
from pasa_core.data.layout import Layout
from pasa_core.numerics.quadratic import Embedding

# For each categorical factor, where its old levels stand among the new.
LevelMaps = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Coordinates:
    """The columns in which some sums, and their β, are expressed."""

    layout: Layout
    centre: Floats  # what is subtracted from each dense column

    def into(self, wider: "Coordinates", maps: LevelMaps | None = None) -> Embedding:
        """The map from these columns to wider ones. Without `maps`, levels keep their places."""
        if maps is not None:
            maps = [table[:n] for table, n in zip(maps, self.layout.counts, strict=True)]
        index = self.layout.columns_in(wider.layout, maps)
        return Embedding(index, wider.layout.width, self.centre - wider.centre)
