"""A checkpoint: a block's state and its place in the topic, as the fields of one hash."""

from collections.abc import Mapping
from dataclasses import dataclass

import msgspec
import redis

from pasa_core import framing
from pasa_core.folding.codec import Count
from pasa_core.folding.state import BlockState
from pasa_core.model import Model
from pasa_services.store.connection import Store, reaching_redis

Fields = dict[bytes, bytes]


class SkippedRecord(msgspec.Struct, frozen=True):
    offset: Count
    field: str | None
    reason: str


class Place(msgspec.Struct):
    """`first_offset` is where reading began. `lost` counts offsets passed over since then."""

    topic: str
    topic_id: str
    first_offset: Count
    next_offset: Count
    lost: Count = 0
    latest_skipped: list[SkippedRecord] = []
    head_checksum: int = 0


class Heartbeat(msgspec.Struct):
    """What a partition's consumer says of itself. It expires, and is no part of the state."""

    owner: str
    lag: int | None
    problem: str | None = None
    message: str | None = None
    expired: int = 0


@dataclass
class Checkpoint:
    block: BlockState
    place: Place

    def to_fields(self) -> Fields:
        head, body = self.block.to_parts()
        place = msgspec.structs.replace(self.place, head_checksum=framing.checksum_of(head))
        return {b"place": framing.seal(b"plac", place), b"head": head, b"body": body}

    @staticmethod
    def from_fields(model: Model, fields: Mapping[bytes, bytes], partition: int) -> "Checkpoint":
        place = framing.unseal(b"plac", fields.get(b"place", b""), Place)
        block = BlockState.from_parts(model, fields.get(b"head", b""), fields.get(b"body", b""))
        _check_pair(place, fields[b"head"])
        if block.partition != partition:
            raise framing.damaged("it belongs to another partition")
        return Checkpoint(block, place)


def verified_place(fields: Mapping[bytes, bytes]) -> Place:
    """Checks all that can be checked without the model."""
    place = framing.unseal(b"plac", fields.get(b"place", b""), Place)
    for name in (b"head", b"body"):
        framing.verify(name, fields.get(name, b""))
    _check_pair(place, fields[b"head"])
    return place


def _check_pair(place: Place, head: bytes) -> None:
    if framing.checksum_of(head) != place.head_checksum:
        raise framing.damaged("its offset and its sums were not written together")


def read_fields(store: Store, key: str) -> Fields:
    """Empty if there is no checkpoint. A key of the wrong type reads as a damaged one."""
    with reaching_redis():
        try:
            fields: Fields = store.redis.hgetall(key)
        except redis.ResponseError as error:
            if "WRONGTYPE" not in str(error):
                raise
            return {b"place": b""}
    return fields
