"""Failovers and resharding on real servers, under a consumer and an aggregator that stay up."""

from contextlib import ExitStack, closing, suppress

import pytest
import redis

from pasa_core import Model
from pasa_services import logs
from pasa_services.aggregator.watcher import Watcher
from pasa_services.consumer import checkpointing
from pasa_services.errors import SettingsError, UnavailableError
from pasa_services.store.backup import export_models, import_models, list_models
from pasa_services.store.connection import Store
from pasa_services.store.protocol import CheckpointReader
from tests.faults.proxy import RedisProxy
from tests.support.processes import Process, free_port, wait_for
from tests.support.redis_groups import Cluster, WithSentinel, in_step
from tests.support.replayed import consumer, encoded
from tests.support.servers import RedisServer, redis_program, self_signed

MODEL = Model("y ~ x", "binomial", batch_size=70, sample_size=50)


@pytest.fixture(autouse=True)
def no_pause(monkeypatch):
    monkeypatch.setattr(checkpointing, "_FENCED_PAUSE", 0)


class System:
    def __init__(self, url):
        self.store, self.topic = Store(url), []
        self._loop = consumer({"m": MODEL}, self.store, self.topic, 4)
        self._watcher = Watcher("m", MODEL, Store(url))
        self.catch_up()

    def step(self):
        start = len(self.topic)
        self.topic += encoded(
            {"y": int(i % 3 == 0), "x": i**0.5} for i in range(start, start + 100)
        )
        self._loop.step()

    def catch_up(self):
        def served():
            self._loop.step()
            with suppress(UnavailableError):
                self._watcher.refresh()
            return self._watcher.snapshot.combined.result.n == len(self.topic)

        self.step()
        wait_for(served)

    def check(self, folder):
        self.catch_up()
        consumer({"m": MODEL}, Store(folder), self.topic, 4).step()
        assert held(self.store) == held(Store(folder))


def held(store):
    found = [CheckpointReader(store, MODEL.fingerprint, k).read() for k in range(4)]
    return [(each.place, each.parts) for each in found]


def test_sentinel_loses_writes_and_then_demotes_a_primary(tmp_path, caplog):
    with closing(WithSentinel(tmp_path)) as servers:
        system = System(servers.url)
        with servers.losing_writes():
            system.catch_up()
        system.catch_up()
        assert "fenced" in caplog.text
        servers.switch_over()
        system.check(tmp_path)
    assert "watch" not in logs.redact(servers.url) + logs.redact("watch word")


def test_one_address_that_moves_to_the_new_primary(tmp_path, redis_server, caplog):
    """As with a managed Redis. Connections that are open stay with the old one."""
    with (
        closing(RedisServer(tmp_path / "new")) as new,
        closing(RedisProxy(redis_server.port)) as address,
    ):
        system = System(address.url)
        new.client.config_set("repl-diskless-sync-delay", 0)
        redis_server.client.replicaof("127.0.0.1", new.port)
        wait_for(lambda: in_step(new, redis_server))
        address.target = new.port
        system.check(tmp_path)
        assert "this server is a replica" in caplog.text


def test_a_cluster_moves_slots_and_takes_an_import(tmp_path):
    with closing(Cluster(tmp_path)) as servers:
        system = System(servers.url)
        fuller = max((server.client.keys("*:state") for server in servers.servers), key=len)
        for key in fuller[:1] + servers.keys("*:index"):
            servers.move_slot(key, meanwhile=system.step)
        system.check(tmp_path)
        assert all(server.client.keys("*:state") for server in servers.servers)
        assert [listing.checkpoints for listing in list_models(system.store)] == [4]

        export_models(Store(tmp_path), [MODEL.fingerprint], tmp_path / "export")
        other = Store(servers.url, "other")
        assert import_models(other, tmp_path / "export", replace=False) == (4, 0)
        assert held(other) == held(system.store)

        as_one_server = Store(servers.servers[0].url)
        for ask in (list_models, held):
            with pytest.raises(UnavailableError, match=r"Begin its URL with redis\+cluster://"):
                ask(as_one_server)


@pytest.mark.parametrize("arrangement", [Cluster, WithSentinel])
def test_servers_that_all_change_their_addresses_are_found_again(tmp_path, arrangement):
    with closing(arrangement(tmp_path)) as servers:
        system = System(servers.url)
        idle = Store(servers.url)  # It asks nothing while the servers are away.
        list_models(idle)
        ports = {server.port for server in servers.servers}
        servers.change_addresses(meanwhile=system.step)
        assert not ports & {server.port for server in servers.servers}
        system.check(tmp_path)

        def listed():
            with suppress(UnavailableError):
                return list_models(idle)

        assert [listing.checkpoints for listing in wait_for(listed)] == [4]


def test_a_cluster_is_followed_after_the_address_in_its_url_has_gone(tmp_path):
    with closing(Cluster(tmp_path)) as servers:
        system = System(servers.url)
        servers.strand_the_name(meanwhile=system.step)
        system.check(tmp_path)


@pytest.mark.parametrize(
    "settings",
    [
        ["--rename-command", "MEMORY", ""],
        ["--user", "default", "on", "nopass", "~*", "+@all", "-memory", "-info", "-config"],
    ],
    ids=["removed", "denied"],
)
def test_a_redis_that_will_not_tell_its_memory(tmp_path, settings):
    with closing(RedisServer(tmp_path / "redis", *settings)) as server:
        with pytest.raises(redis.ResponseError):
            server.client.memory_usage("any")
        system = System(server.url)
        system.check(tmp_path)
        (listing,) = list_models(system.store)
        hashes = [server.client.hgetall(key) for key in server.client.keys("*:state")]
        assert listing.bytes == sum(len(k) + len(v) for each in hashes for k, v in each.items())


@pytest.mark.parametrize(
    "url",
    [
        "redis+sentinel://127.0.0.1:1",
        "redis+sentinel://127.0.0.1:1/main/zero",
        "redis+sentinel://127.0.0.1:1/main?sentinel_colour=red",
        "redis+cluster://127.0.0.1:1,",
        "redis+cluster://127.0.0.1:port",
        "redis+cluster://127.0.0.1:1/3",
        "redis+cluster://127.0.0.1:1?colour=red",
        "redis+ring://127.0.0.1:1",
    ],
)
def test_a_url_that_cannot_work_is_refused_at_once(url):
    with pytest.raises(SettingsError, match=r"--redis takes|only database 0"):
        Store(url)


@pytest.mark.parametrize("kind", ["sentinel", "cluster"])
def test_tls_and_a_password(tmp_path, kind):
    (key, certificate), port, other = self_signed(tmp_path), free_port(), free_port()
    tls = ["--tls-key-file", key, "--tls-cert-file", certificate, "--tls-auth-clients", "no"]
    tls += ["--tls-ca-cert-file", certificate]
    own = ["--tls-port", port, *tls, "--requirepass", "open@sesame"]
    with ExitStack() as servers:
        if kind == "cluster":
            own += ["--cluster-enabled", "yes", "--tls-cluster", "yes", "--cluster-port", other]
            server = servers.enter_context(closing(RedisServer(tmp_path, *own)))
            with redis.Redis("127.0.0.1", server.port, password="open@sesame") as client:
                client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
            where = f"127.0.0.1:{port}"
        else:
            servers.enter_context(closing(RedisServer(tmp_path, *own)))
            (tmp_path / "sentinel.conf").write_text(
                f"port 0\ntls-port {other}\nbind 127.0.0.1\ntls-replication yes\n"
                f"sentinel monitor main 127.0.0.1 {port} 1\nsentinel auth-pass main open@sesame\n"
            )
            command = [redis_program(), tmp_path / "sentinel.conf", "--sentinel", *tls]
            servers.callback(Process(command, tmp_path / "sentinel.log").kill)
            where = f"127.0.0.1:{other}/main"
        url = f"rediss+{kind}://:open%40sesame@{where}?ssl_ca_certs={certificate}"
        System(url).check(tmp_path)
        wrongs = {
            url.replace("open%40", "shut%40"): "password",
            url.partition("?")[0]: "CERTIFICATE",
        }
        for wrong, cause in wrongs.items():
            with pytest.raises(UnavailableError, match=cause) as refused:
                list_models(Store(wrong))
            assert "sesame" not in str(refused.value) and "<redis" not in str(refused.value)
