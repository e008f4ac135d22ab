"""Real Redis servers in company: a primary and a replica under Sentinel, and a Cluster."""

import signal
import time
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.faults.proxy import RedisProxy
from tests.support.processes import Process, free_port, wait_for
from tests.support.servers import RedisServer, redis_program

_SYNC_AT_ONCE = ("--repl-diskless-sync-delay", 0)


def in_step(primary, replica):
    theirs, own = (server.client.info("replication") for server in (primary, replica))
    return (
        (own.get("master_port"), own.get("master_link_status")) == (primary.port, "up")
        and theirs["role"] == "master"
        and own["master_repl_offset"] >= theirs["master_repl_offset"]
    )


def _restart_on_a_new_port(server, *settings):
    """As a pod comes back: with its data, at another address."""
    server.port = free_port()
    server.client = redis.Redis("127.0.0.1", server.port, retry=Retry(NoBackoff(), 0))
    server.start(*settings)


def _save_and_kill(servers):
    for server in servers:
        server.client.save()
    for server in servers:
        server.kill()


class WithSentinel:
    """Clients know the Sentinel by a name that follows it. A proxy stands in for that name."""

    def __init__(self, folder, password="watch word"):
        self._folder, self._password = folder, password
        self.servers = [RedisServer(folder / name, *_SYNC_AT_ONCE) for name in "ab"]
        self._name = RedisProxy(free_port())
        self._watch(*self.servers)
        # The first address has no Sentinel, as after the loss of its machine.
        self.url = (
            f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{urlsplit(self._name.url).port}"
            f"/main/1?sentinel_password={password.replace(' ', '%20')}"
        )

    def _watch(self, primary, replica):
        """Start a Sentinel on a new port."""
        replica.client.replicaof("127.0.0.1", primary.port)
        wait_for(lambda: in_step(primary, replica))
        port, settings = free_port(), self._folder / "sentinel.conf"
        # Any quicker, and a busy machine sets off failovers that no schedule asked for.
        settings.write_text(
            f'port {port}\nbind 127.0.0.1\ndir "{self._folder}"\nrequirepass "{self._password}"\n'
            f"sentinel monitor main 127.0.0.1 {primary.port} 1\n"
            "sentinel down-after-milliseconds main 2500\nsentinel failover-timeout main 5000\n"
        )
        self._process = Process([redis_program(), settings, "--sentinel"], self._folder / "log")
        self._sentinel = redis.Redis("127.0.0.1", port, password=self._password, protocol=2)
        self._name.target = port
        self._settled()

    def change_addresses(self, meanwhile):
        """The Sentinel and both servers stop, and come back elsewhere after `meanwhile`."""
        primary, replica = self._settled()
        self._process.kill()
        _save_and_kill(self.servers)
        meanwhile()
        for server in self.servers:
            _restart_on_a_new_port(server)
        self._watch(primary, replica)

    def _named(self):
        port = self._sentinel.sentinel_master("main")["port"]
        return sorted(self.servers, key=lambda server: server.port != port)

    def _settled(self):
        """The primary and the replica, once Sentinel could fail over."""

        def look():
            with suppress(redis.RedisError):
                seen = [self._sentinel.sentinel_master("main")]
                seen += self._sentinel.sentinel_slaves("main")
                flags = [each["flags"] for each in seen]
                if flags == ["master", "slave"] and in_step(*self._named()):
                    return self._named()
            return None

        return wait_for(look, 120, "Sentinel to settle")

    @contextmanager
    def losing_writes(self):
        """What is written within it never reaches the replica, which then becomes the primary."""
        primary, replica = self._settled()
        replica.process.send(signal.SIGSTOP)
        primary.client.client_kill_filter(_type="replica")
        yield
        primary.kill()
        replica.process.send(signal.SIGCONT)
        wait_for(lambda: self._named()[0] is replica, 120, "the failover")
        primary.start("--replicaof", "127.0.0.1", replica.port)

    def switch_over(self):
        """The old primary stays up with its clients, and goes on taking writes for a moment."""
        primary, replica = self._settled()

        def asked():
            with suppress(redis.ResponseError):  # Sentinel's news of the replica is too old.
                return self._sentinel.sentinel_failover("main")

        wait_for(asked)
        wait_for(lambda: self._named()[0] is replica, 120, "the failover")
        primary.client.replicaof("127.0.0.1", replica.port)

    def close(self):
        self._name.close()
        self._process.kill()
        for server in self.servers:
            server.kill()


class Cluster:
    """Clients know it by a name that follows its first node. A proxy stands in for that name."""

    def __init__(self, folder):
        buses = [free_port(), free_port()]
        self.servers = [
            RedisServer(folder / str(bus), "--cluster-enabled", "yes", "--cluster-port", bus)
            for bus in buses
        ]
        self._buses = dict(zip(self.servers, buses, strict=True))
        for i, server in enumerate(self.servers):
            _cluster(server, "ADDSLOTSRANGE", 8192 * i, 8192 * i + 8191)
            _cluster(server, "SET-CONFIG-EPOCH", i + 1)
        self._meet()
        self._name = RedisProxy(self.servers[0].port)
        self.url = f"redis+cluster://127.0.0.1:{urlsplit(self._name.url).port}"

    def _meet(self):
        def knows_all(server):
            ports = {slots[2][1] for slots in _cluster(server, "SLOTS")}
            is_up = b"cluster_state:ok" in _cluster(server, "INFO")
            return is_up and ports == {each.port for each in self.servers}

        for server, other in (self.servers, reversed(self.servers)):
            _cluster(server, "MEET", "127.0.0.1", other.port, self._buses[other])
        wait_for(lambda: all(map(knows_all, self.servers)), what="the Cluster to form")

    def change_addresses(self, meanwhile):
        """Every node stops, and comes back elsewhere after `meanwhile`. The name follows."""
        self._move(self.servers, meanwhile)
        self._name.target = self.servers[0].port

    def strand_the_name(self, meanwhile):
        """The first node changes its address, and the name is left pointing at nothing."""
        self._move(self.servers[:1], meanwhile)

    def _move(self, servers, meanwhile):
        _save_and_kill(servers)
        meanwhile()
        for server in servers:
            self._buses[server] = free_port()
            _restart_on_a_new_port(server, "--cluster-port", self._buses[server])
        self._meet()

    def keys(self, pattern):
        return sorted(key for server in self.servers for key in server.client.keys(pattern))

    def move_slot(self, key, meanwhile):
        """`meanwhile` runs with the slot's keys on both nodes, and again once all have moved."""
        source, target = sorted(self.servers, key=lambda s: not s.client.keys(key))
        slot, new_id = _cluster(source, "KEYSLOT", key), _cluster(target, "MYID")
        _cluster(target, "SETSLOT", slot, "IMPORTING", _cluster(source, "MYID"))
        _cluster(source, "SETSLOT", slot, "MIGRATING", new_id)
        source.client.migrate("127.0.0.1", target.port, [key], 0, 5000)
        meanwhile()
        time.sleep(0.3)
        while left := _cluster(source, "GETKEYSINSLOT", slot, 100):
            source.client.migrate("127.0.0.1", target.port, left, 0, 5000)
        meanwhile()
        for server in (target, source):
            _cluster(server, "SETSLOT", slot, "NODE", new_id)
        assert target.client.keys(key)

    def close(self):
        self._name.close()
        for server in self.servers:
            server.kill()


def _cluster(server, *words):
    return server.client.execute_command("CLUSTER", *words)
