"""The checkpoint protocol, which is the whole of exactly-once counting.

1. A consumer claims a partition by writing a random token, and then reads the checkpoint.
2. It writes state and next offset in one command, if its token and the revision it last saw are
   still there. So a former owner cannot write, and nobody builds on data that Redis has lost.
3. A write that got no answer is sent again before any other. It recognises its own revision.
4. After a refusal the consumer forgets what it holds, and starts again at step 1.
"""

import secrets
import time

import msgspec

from pasa_services.store.checkpoint import Fields, Heartbeat, read_fields
from pasa_services.store.connection import Store, reaching_redis

HEARTBEAT_SECONDS = 10

# KEYS: state, owner, heartbeat. ARGV: token, the revision last seen, then as each script says.
_REVISION = """
local revision = redis.pcall('HGET', KEYS[1], 'revision')
if type(revision) ~= 'string' then revision = '' end
"""
_FENCE = "if redis.call('GET', KEYS[2]) ~= ARGV[1] or revision ~= ARGV[2] then return 0 end\n"
WRITE = (  # the new revision, then field names and values
    _REVISION
    + "if revision == ARGV[3] then return 1 end\n"
    + _FENCE
    + "redis.call('HSET', KEYS[1], 'revision', unpack(ARGV, 3)) return 1"
)
_BEAT = _REVISION + _FENCE + "redis.call('SET', KEYS[3], ARGV[3], 'EX', ARGV[4]) return 1"
_RELEASE = "if redis.call('GET', KEYS[2]) == ARGV[1] then redis.call('DEL', KEYS[3]) end return 1"


class FencedError(Exception):
    """Another consumer has claimed the partition, or Redis has lost what this one wrote."""


class Claim:
    """The right to write one model's checkpoint for one partition."""

    def __init__(self, store: Store, fingerprint: str, partition: int) -> None:
        self._store, self._keys = store, store.partition_keys(fingerprint, partition)
        self._token = secrets.token_hex(16)
        self._revision = b""
        self._body: bytes | None = None
        self._unanswered: tuple[bytes, Fields] | None = None

    def acquire(self) -> Fields:
        with reaching_redis():
            self._store.redis.set(self._keys.owner, self._token)
        fields = read_fields(self._store, self._keys.state)
        self._revision, self._body = fields.get(b"revision", b""), fields.get(b"body")
        return fields

    def write(self, fields: Fields) -> None:
        """The body holds the sample, so it is sent only when it has changed."""
        self._settle()
        changed = {k: v for k, v in fields.items() if k != b"body" or v != self._body}
        changed[b"written"] = repr(time.time()).encode()
        self._unanswered = secrets.token_hex(16).encode(), changed
        self._settle()

    def beat(self, heartbeat: Heartbeat) -> None:
        """Say that the owner lives. It is also how an idle owner learns that it is fenced."""
        self._settle()
        self._run(_BEAT, msgspec.json.encode(heartbeat), HEARTBEAT_SECONDS)

    def release(self) -> None:
        self._run(_RELEASE)

    def _settle(self) -> None:
        if self._unanswered is not None:
            revision, fields = self._unanswered
            self._run(WRITE, revision, *(part for pair in fields.items() for part in pair))
            self._revision, self._body = revision, fields.get(b"body", self._body)
            self._unanswered = None

    def _run(self, script: str, *args: bytes | int) -> None:
        keys = (self._keys.state, self._keys.owner, self._keys.heartbeat)
        with reaching_redis():
            accepted = self._store.redis.eval(script, 3, *keys, self._token, self._revision, *args)
        if not accepted:
            raise FencedError
