"""The checkpoint protocol, to which every backend is held alike."""

import random
import time
import uuid
from contextlib import closing

import pytest

from pasa_core.errors import StateError
from pasa_services.errors import UnavailableError
from pasa_services.store import protocol
from pasa_services.store.checkpoint import Heartbeat, Place
from pasa_services.store.connection import Store
from pasa_services.store.protocol import CheckpointReader, Claim, FencedError
from pasa_services.store.status import read_statuses
from tests.support.redis_groups import Cluster, WithSentinel
from tests.support.servers import RedisServer

F = "0123456789abcdef"


@pytest.fixture(scope="module", params=[RedisServer, WithSentinel, Cluster, "SQLite"])
def where(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("store")
    if request.param == "SQLite":
        yield folder
    else:
        with closing(request.param(folder)) as servers:
            yield servers.url


@pytest.fixture
def store(where):
    return Store(where, uuid.uuid4().hex)


def at(offset):
    return Place("topic", "id", 0, offset)


def claimed(store):
    claim = Claim(store, F, 0)
    claim.acquire()
    return claim


def held(store):
    return store.backend.fields(store.partition_keys(F, 0).state)


def read(store):
    stored = CheckpointReader(store, F, 0).read()
    return stored.place.next_offset, stored.parts


def count_bytes(store, monkeypatch):
    """A list that gains the size of each read and write."""
    sizes, backend = [], store.backend
    fields, write = backend.fields, backend.write

    def counted(found):
        sizes.append(sum(map(len, found.values())))
        return found

    monkeypatch.setattr(backend, "fields", lambda *args: counted(fields(*args)))
    monkeypatch.setattr(backend, "write", lambda *args: counted(args[2].put) and write(*args))
    return sizes


def test_a_former_owner_can_neither_write_nor_beat_nor_release(store):
    store.announce(F, {}, [0])
    old = claimed(store)
    old.write(at(1), {"a": b"1"})
    claimed(store).beat(Heartbeat("new", 0))
    with pytest.raises(FencedError):
        old.beat(Heartbeat("old", 0))
    with pytest.raises(FencedError):
        old.write(at(2), {"a": b"2"})
    old.release()
    assert read(store) == (1, {"a": b"1"})
    assert read_statuses(store, F)[0].heartbeat.owner == "new"


@pytest.mark.parametrize("arrives", [True, False])
def test_a_write_with_no_reply_is_made_once(store, monkeypatch, arrives):
    claim, send = claimed(store), store.backend.write
    claim.write(at(1), {"a": b"1", "gone": b"x"})

    def lose_reply(*args):
        assert not arrives or send(*args)
        raise UnavailableError("connection reset")

    with monkeypatch.context() as patch, pytest.raises(UnavailableError):
        patch.setattr(store.backend, "write", lose_reply)
        claim.write(at(2), {"a": b"12", "b": b"sample"})
    claim.write(at(3), {"a": b"123", "b": b"sample"})
    assert read(store) == (3, {"a": b"123", "b": b"sample"})
    assert b"gone@0" not in held(store)


def test_a_change_is_never_laid_on_older_data(store):
    """A failover brings back an older checkpoint, with the same owner's token."""
    claim, reader = claimed(store), CheckpointReader(store, F, 0)
    claim.write(at(1), {"a": b"1"})
    older = held(store)
    claim.write(at(2), {"a": b"12"})
    reader.read()
    store.backend.put(store.partition_keys(F, 0).state, older, [b"a@1"])
    with pytest.raises(FencedError):
        claim.write(at(3), {"a": b"123"})
    assert held(store) == older
    claimed(store).write(at(3), {"a": b"1XY"})
    assert reader.read().parts == {"a": b"1XY"}


def test_any_run_of_changes_reads_back_and_leaves_nothing_behind(store):
    rng, parts, claim, reader = random.Random(1), {}, claimed(store), CheckpointReader(store, F, 0)
    for offset in range(300):
        for name in rng.sample(["a", "a@1", "place", "revision", "pane/7"], 2):
            more, old = rng.randbytes(rng.choice([0, 1, 2039, 2040, 5000])), parts.pop(name, b"")
            if rng.random() < 0.9:
                parts[name] = rng.choice([old + more, old + more, more, old[:-1]])
        claim = claimed(store) if rng.random() < 0.1 else claim
        claim.write(at(offset), parts)
        if rng.random() < 0.5:
            assert reader.read().parts == parts
        assert read(store) == (offset, parts)
        pages = [value for name, value in held(store).items() if b"@" in name]
        assert sum(map(len, pages)) == sum(map(len, parts.values()))


def test_only_what_changed_is_written_and_read(store, monkeypatch):
    rng, claim, reader = random.Random(2), claimed(store), CheckpointReader(store, F, 0)
    parts = {name: rng.randbytes(100_000) for name in ("still", "growing", "going")}
    claim.write(at(0), parts)
    still, sizes = reader.read().parts["still"], count_bytes(store, monkeypatch)
    del parts["going"]
    for offset in range(1, 21):
        parts["growing"] += rng.randbytes(5000)
        claim.write(at(offset), parts)
        assert reader.read().parts == parts
    assert sum(sizes) < 2 * 20 * 7000
    assert reader.read().parts["still"] is still


def test_more_pages_than_lua_can_unpack(store):
    claim, reader = claimed(store), CheckpointReader(store, F, 0)
    for parts in ({"a": b""}, {"a": bytes(2040 * 9000)}, {"b": b"1"}):
        claim.write(at(1), parts)
        assert reader.read().parts == parts
    assert len(held(store)) == 4


def test_a_reader_never_mixes_two_writes(where, store, monkeypatch):
    claim = claimed(Store(where, store.namespace))
    reader, fields = CheckpointReader(store, F, 0), store.backend.fields
    claim.write(at(0), {"a": b"0", "b": b"0"})
    reader.read()
    offsets = iter(range(1, 10))

    def after_a_write(*args):
        offset = next(offsets)
        claim.write(at(offset), dict.fromkeys("ab", b"%d" % offset))
        return fields(*args)

    monkeypatch.setattr(store.backend, "fields", after_a_write)
    stored = reader.read()
    assert stored.parts == dict.fromkeys("ab", b"%d" % stored.place.next_offset)


@pytest.mark.parametrize(("put", "removed"), [({b"a@1": b"X"}, []), ({}, [b"a@1"]), ({}, [b"e@0"])])
def test_a_changed_or_missing_page_is_damage(store, put, removed):
    claim = claimed(store)
    claim.write(at(1), {"a": b"1", "e": b""})
    claim.write(at(2), {"a": b"12", "e": b""})
    store.backend.put(store.partition_keys(F, 0).state, put, removed)
    for opening in (CheckpointReader(store, F, 0).read, Claim(store, F, 0).acquire):
        with pytest.raises(StateError, match="damaged"):
            opening()


def test_restoring_and_dropping_fence_the_owner(store):
    claim = claimed(store)
    claim.write(at(1), {"a": b"1"})
    saved = held(store)
    claim.write(at(2), {"b": b"2"})
    assert not protocol.restore(store, F, 0, saved, replace=False)
    claim.beat(Heartbeat("owner", 0))
    assert protocol.restore(store, F, 0, saved, replace=True)
    assert (read(store), held(store).keys()) == ((1, {"a": b"1"}), saved.keys())
    with pytest.raises(FencedError):
        claim.beat(Heartbeat("owner", 0))

    claim = claimed(store)
    assert store.stored_partitions() == {F: [0]}
    assert store.backend.size(store.partition_keys(F, 0).state) > 0
    protocol.drop(store, F, 0)
    with pytest.raises(FencedError):
        claim.write(at(2), {"a": b"12"})
    assert (store.stored_partitions(), CheckpointReader(store, F, 0).read()) == ({}, None)


def test_a_heartbeat_ends_when_released_or_old(store, monkeypatch):
    store.announce(F, {"name": "m"}, [0, 1])
    claim = claimed(store)
    claim.beat(Heartbeat("owner", 5))
    first, second = read_statuses(store, F).values()
    assert (first.revision, first.heartbeat.lag, second.heartbeat) == (None, 5, None)
    claim.release()
    assert read_statuses(store, F)[0].heartbeat is None
    monkeypatch.setattr(protocol, "HEARTBEAT_SECONDS", 0.01)
    claim.beat(Heartbeat("owner", 5))
    time.sleep(0.02)
    assert read_statuses(store, F)[0].heartbeat is None
