"""Real Redis servers in company: a primary and a replica under Sentinel, and a Cluster."""

import signal
import time
from contextlib import contextmanager, suppress

import redis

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


class WithSentinel:
    def __init__(self, folder, password="watch word"):
        self.servers = [RedisServer(folder / name, *_SYNC_AT_ONCE) for name in "ab"]
        first, second = self.servers
        second.client.replicaof("127.0.0.1", first.port)
        wait_for(lambda: in_step(first, second))
        port, settings = free_port(), folder / "sentinel.conf"
        # Any quicker, and a busy machine sets off failovers that no schedule asked for.
        settings.write_text(
            f'port {port}\nbind 127.0.0.1\ndir "{folder}"\nrequirepass "{password}"\n'
            f"sentinel monitor main 127.0.0.1 {first.port} 1\n"
            "sentinel down-after-milliseconds main 2500\nsentinel failover-timeout main 5000\n"
        )
        self._process = Process([redis_program(), settings, "--sentinel"], folder / "log")
        self._sentinel = redis.Redis("127.0.0.1", port, password=password, protocol=2)
        # The first address has no Sentinel, as after the loss of its machine.
        self.url = (
            f"redis+sentinel://127.0.0.1:{free_port()},127.0.0.1:{port}/main/1"
            f"?sentinel_password={password.replace(' ', '%20')}"
        )
        self._settled()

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
        self._process.kill()
        for server in self.servers:
            server.kill()


class Cluster:
    def __init__(self, folder):
        buses = [free_port(), free_port()]
        self.servers = [
            RedisServer(folder / str(bus), "--cluster-enabled", "yes", "--cluster-port", bus)
            for bus in buses
        ]
        for i, server in enumerate(self.servers):
            _cluster(server, "ADDSLOTSRANGE", 8192 * i, 8192 * i + 8191)
            _cluster(server, "SET-CONFIG-EPOCH", i + 1)
        _cluster(self.servers[0], "MEET", "127.0.0.1", self.servers[1].port, buses[1])
        wait_for(lambda: all(b"cluster_state:ok" in _cluster(s, "INFO") for s in self.servers))
        self.url = "redis+cluster://" + ",".join(f"127.0.0.1:{s.port}" for s in self.servers)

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
        for server in self.servers:
            server.kill()


def _cluster(server, *words):
    return server.client.execute_command("CLUSTER", *words)
