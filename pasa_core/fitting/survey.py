"""What has to be learnt from the rows before a model is complete."""

from collections.abc import Iterator, Sequence

from pasa_core.arrays import Floats
from pasa_core.data.levels import truth_of
from pasa_core.data.prepare import selected_levels, selected_numbers
from pasa_core.files import Table
from pasa_core.fitting.reading import table_columns
from pasa_core.formula import Factor
from pasa_core.model import Model


class Survey:
    """Of a table on this machine. An engine asks the same of each of its partitions."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.notes: list[str] = []  # These tell the user what the table has settled.

    def declared_levels(self, name: str) -> list[str]:
        return self.table.declared_levels(name)

    def outcomes(self, model: Model, name: str) -> set[str]:
        """An outcome's levels, or else enough of them to show that it is not binary."""
        seen: set[str] = set()
        for columns in table_columns(self.table, model):
            seen |= selected_levels(model, columns, name)
            if len(seen) > 2 and None in map(truth_of, seen):
                break
        return seen

    def numbers(self, model: Model, factors: Sequence[Factor]) -> Iterator[list[Floats]]:
        """Each factor's values, a chunk at a time."""
        for columns in table_columns(self.table, model):
            yield [selected_numbers(model, columns, factor) for factor in factors]
