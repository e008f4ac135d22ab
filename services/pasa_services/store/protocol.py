"""The checkpoint protocol, which is the whole of exactly-once counting.

A consumer, for each model and partition:

1. claims it by writing a random token, and then reads the checkpoint, all of it at once. One that
   is damaged or of a newer format is never written to.
2. folds the records from the checkpoint's next offset on.
3. makes sure that the topic is still the checkpoint's, and writes the next offset and whatever
   has changed in the state, atomically, under a new random revision. The write is made only if
   the consumer's token and the revision it last saw are still there. So a former owner cannot
   write, and no change is laid on other data than it was made for, as after a failover.
4. sends a write that got no answer again, before any other. It recognises its own revision.
5. sends a heartbeat, behind the same fence. That is how an idle owner learns that it has lost its
   claim.
6. after a refusal, forgets what it holds and starts again at step 1.

Offsets committed to Kafka come after the write, and are never read back. Importing or dropping a
checkpoint deletes the token with it, which sends the owner to step 6.

A reader takes the manifest, and then the pages that it lacks, if the revision is still the same.
"""

import secrets
import time
from collections.abc import Mapping
from contextlib import suppress

import msgspec

from pasa_core.errors import StateError
from pasa_services.store import manifest
from pasa_services.store.backend import REVISION, WRITTEN, CheckpointWrite, Fence, HashFields
from pasa_services.store.checkpoint import Heartbeat, Place
from pasa_services.store.connection import Store
from pasa_services.store.manifest import MANIFEST, StoredCheckpoint

HEARTBEAT_SECONDS = 10
_READ_ATTEMPTS = 3  # A write seldom falls between a reader's two steps, and hardly ever thrice.


class FencedError(Exception):
    """Another consumer has claimed the partition, or the store has lost what this one wrote."""


def _new_revision() -> bytes:
    return secrets.token_hex(16).encode()


class Claim:
    """The right to write one model's checkpoint for one partition."""

    def __init__(self, store: Store, fingerprint: str, partition: int) -> None:
        self._backend = store.backend
        self._keys = store.partition_keys(fingerprint, partition)
        self._fence = Fence(secrets.token_hex(16).encode(), b"")
        self._stored: StoredCheckpoint | None = None
        self._stray_fields: set[bytes] = set()  # fields of format 1, or left by a roll-back
        self._pending: CheckpointWrite | None = None  # sent, but not yet answered

    def acquire(self) -> StoredCheckpoint | None:
        """Step 1: take the partition over, and read its checkpoint, if it has one.

        After a `StateError` the claim is good for heartbeats only.
        """
        self._backend.set(self._keys.owner, self._fence.token)
        fields = self._backend.fields(self._keys.state)
        self._fence = self._fence._replace(revision=fields.get(REVISION, b""))
        if fields:
            self._stored = manifest.unpack(fields)
            self._stray_fields = (
                fields.keys() - manifest.fields_of(self._stored) - {REVISION, WRITTEN}
            )
        return self._stored

    def write(self, place: Place, parts: Mapping[str, bytes]) -> None:
        """Step 3: write the place, and what has changed in the state's parts."""
        self._send_pending()
        self._stored, put, removed = manifest.pack(place, parts, self._stored)
        put[WRITTEN] = repr(time.time()).encode()
        self._pending = CheckpointWrite(
            _new_revision(), put, [*removed, *self._stray_fields - put.keys()]
        )
        self._stray_fields = set()
        self._send_pending()

    def beat(self, heartbeat: Heartbeat) -> None:
        """Step 5: send a heartbeat. Raises `FencedError` if the claim has been lost."""
        self._send_pending()
        encoded = msgspec.json.encode(heartbeat)
        if not self._backend.beat(self._keys, self._fence, encoded, HEARTBEAT_SECONDS):
            raise FencedError

    def release(self) -> None:
        """Delete the heartbeat, unless another consumer has claimed the partition."""
        self._backend.release(self._keys, self._fence.token)

    def _send_pending(self) -> None:
        """Send the write that has had no answer, if there is one. Step 4 rests on this."""
        if (change := self._pending) is not None:
            if not self._backend.write(self._keys, self._fence, change):
                raise FencedError
            self._fence = self._fence._replace(revision=change.revision)
            self._pending = None


class CheckpointReader:
    """Reads one checkpoint again and again, and fetches only what has changed.

    `revision` is that of the last read, even if that checkpoint could not be unpacked.
    """

    def __init__(self, store: Store, fingerprint: str, partition: int) -> None:
        self._backend = store.backend
        self._key = store.partition_keys(fingerprint, partition).state
        self._stored: StoredCheckpoint | None = None
        self.revision = b""

    def read(self) -> StoredCheckpoint | None:
        if self._stored is not None and self._stored.entries:
            with suppress(StateError):  # Only the whole checkpoint can show that it is damaged.
                if updated := self._read_changes(self._stored):
                    self._stored = updated
                    return updated
        fields = self._backend.fields(self._key)
        self._stored = None  # in case unpacking fails
        self.revision = fields.get(REVISION, b"")
        self._stored = manifest.unpack(fields) if fields else None
        return self._stored

    def _read_changes(self, previous: StoredCheckpoint) -> StoredCheckpoint | None:
        """The checkpoint from its new pages alone, or None if writes kept coming between."""
        for _ in range(_READ_ATTEMPTS):
            head = self._backend.fields(self._key, [REVISION, MANIFEST])
            pages = self._backend.fields(
                self._key, [REVISION, *manifest.missing_pages(head, previous)]
            )
            if pages.get(REVISION) == head.get(REVISION):
                self.revision = head.get(REVISION, b"")
                return manifest.unpack(head | pages, previous)
        return None


def restore(
    store: Store, fingerprint: str, partition: int, fields: HashFields, replace: bool
) -> bool:
    """Put an exported checkpoint back. Says whether it was written.

    The fields are written as they are, so that the release that exported them can read them.
    """
    keys = store.partition_keys(fingerprint, partition)
    return store.backend.restore(keys, fields | {REVISION: _new_revision()}, replace)


def drop(store: Store, fingerprint: str, partition: int) -> None:
    """Delete a checkpoint with its owner's token and its heartbeat."""
    store.backend.delete(*store.partition_keys(fingerprint, partition))
