"""What the checkpoint protocol asks of a database.

A key holds either a hash of fields, or one value that may expire. Every method is atomic, and
raises `UnavailableError` when the database does not do as asked.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

HashFields = dict[bytes, bytes]

REVISION = b"revision"  # random, and new with each write
WRITTEN = b"written"  # the time of that write, in seconds since 1970


class PartitionKeys(NamedTuple):
    """The keys of one model on one partition: a hash and two values.

    They share a {tag}, which keeps them on one node of a Cluster.
    """

    state: str
    owner: str
    heartbeat: str


class Fence(NamedTuple):
    """What a writer expects to find: its token in the owner's key, and the state's revision.

    The revision is empty while there is no state.
    """

    token: bytes
    revision: bytes


class CheckpointWrite(NamedTuple):
    """One atomic change to a checkpoint: its new revision, and the fields to put and remove."""

    revision: bytes
    put: HashFields
    removed: list[bytes]


class RawStatus(NamedTuple):
    """A partition's status as the database holds it, not yet parsed.

    `revision` is None without a state, and empty if the state has lost it.
    """

    revision: bytes | None
    written: bytes | None
    heartbeat: bytes | None


class Backend(Protocol):
    """A database that can keep checkpoints. Redis and SQLite each have one."""

    name: str
    """The database, as messages call it."""

    def fields(self, key: str, names: Sequence[bytes] | None = None) -> HashFields:
        """All of a hash, or those of the named fields that it has."""

    def put(self, key: str, fields: HashFields, removed: Collection[bytes] = ()) -> None: ...

    def value(self, key: str) -> bytes | None: ...

    def set(self, key: str, value: bytes, seconds: float | None = None) -> None: ...

    def delete(self, *keys: str) -> None:
        """Delete the keys. If there are several, they must be those of one partition."""

    def keys(self, prefix: str) -> Collection[str]: ...

    def size(self, key: str) -> int:
        """The bytes that a hash takes."""

    def write(self, keys: PartitionKeys, fence: Fence, change: CheckpointWrite) -> bool:
        """Make the whole change if the fence holds. True too if it has been made already."""

    def beat(self, keys: PartitionKeys, fence: Fence, heartbeat: bytes, seconds: float) -> bool:
        """Set the heartbeat if the fence holds."""

    def release(self, keys: PartitionKeys, token: bytes) -> None:
        """Delete the heartbeat if the owner's key has this token."""

    def restore(self, keys: PartitionKeys, fields: HashFields, replace: bool) -> bool:
        """Make the state just these fields, and delete the owner's key.

        Without `replace`, a state that exists is kept, and the answer is False.
        """

    def raw_statuses(self, partitions: Sequence[PartitionKeys]) -> list[RawStatus]:
        """The status of each partition. The reading is atomic for each key only."""

    def risks(self) -> list[str]:
        """The settings that may lose checkpoints, each with its remedy."""
