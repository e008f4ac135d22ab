"""From one block's columns to wider ones: when a level appears, and when blocks meet."""

from collections.abc import Sequence
from dataclasses import dataclass

from pasa_core.basics.arrays import Floats
from pasa_core.data.layout import Layout
from pasa_core.numerics.quadratic import Embedding

# For each categorical factor, where its old levels stand among the new.
LevelMaps = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Coordinates:
    """The columns of some sums: a layout, and what is subtracted from its dense columns."""

    layout: Layout
    centre: Floats

    def into(self, wider: "Coordinates", maps: LevelMaps | None = None) -> Embedding:
        """Without `maps`, the levels keep their places."""
        if maps is not None:
            maps = [table[:n] for table, n in zip(maps, self.layout.counts, strict=True)]
        index = self.layout.columns_in(wider.layout, maps)
        return Embedding(index, wider.layout.width, self.centre - wider.centre)
