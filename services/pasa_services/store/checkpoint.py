"""A checkpoint: a partition's state, and its place in the topic."""

from collections.abc import Mapping
from dataclasses import dataclass

import msgspec

from pasa_core.basics import framing
from pasa_core.basics.framing import Count
from pasa_core.folding.partition import PartitionState
from pasa_core.model import Model


class SkippedRecord(msgspec.Struct, frozen=True):
    """Where a skipped record stands in its partition, and why it was skipped."""

    offset: Count
    field: str | None
    reason: str


class Place(msgspec.Struct):
    """A state's place in its topic, and what was seen on the way there."""

    topic: str
    topic_id: str  # Kafka's, which changes when a topic is made anew under the same name
    first_offset: Count  # where reading began
    next_offset: Count
    lost: Count = 0  # offsets that expired and were passed over since then
    latest_skipped: list[SkippedRecord] = []
    # What decoding has noticed, as sorted pairs of a field and a code.
    findings: list[tuple[str, str]] = msgspec.field(default_factory=list, name="remarks")
    migrated: bool = False  # A consumer of format 1 read some of the records.
    began_before_format_3: bool = False  # One of format 2 did. `migrated` covers format 1.


class Heartbeat(msgspec.Struct):
    """What a partition's consumer says of itself. It expires, and is no part of the state."""

    owner: str
    lag: int | None
    problem: str | None = None
    message: str | None = None
    expired: int = 0
    catching_up: bool = False  # It has not come near the partition's end since it was claimed.


@dataclass
class Checkpoint:
    """A checkpoint that has been opened, so that its state can be folded into or combined."""

    state: PartitionState
    place: Place

    @staticmethod
    def open(
        model: Model,
        partition: int,
        place: Place,
        parts: Mapping[str, bytes],
        earlier: PartitionState | None = None,
    ) -> "Checkpoint":
        """Rebuild the state from its stored parts, using those of `earlier` that are the same."""
        state = PartitionState.from_stored_parts(model, parts, earlier)
        if state.partition != partition:
            raise framing.damaged("it belongs to another partition")
        return Checkpoint(state, place)
