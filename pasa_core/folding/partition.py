"""The state of one partition: a pure function of its records."""

from collections.abc import Mapping

from pasa_core.folding.state import BlockState
from pasa_core.model import Model


class PartitionState(BlockState):
    def stored_parts(self) -> dict[str, bytes]:
        """Named parts. One that has not changed, or has only grown at its end, stays so here."""
        return dict(zip(("head", "body"), self.to_parts(), strict=True))

    @staticmethod
    def from_stored_parts(model: Model, parts: Mapping[str, bytes]) -> "PartitionState":
        """Opens format 1's parts too, which are named head and body."""
        found = BlockState.from_parts(model, parts.get("head", b""), parts.get("body", b""))
        state = PartitionState(model)
        vars(state).update(vars(found))
        return state
