"""Whatever keeps a consumer from reading reaches the warnings, the metrics and /readyz."""

import threading
from contextlib import ExitStack, contextmanager

import pytest
from confluent_kafka import admin as kafka_admin
from fastapi.testclient import TestClient

from pasa_core import Model
from pasa_services.aggregator.app import make_app
from pasa_services.aggregator.watcher import Watcher
from pasa_services.consumer import fetcher, partition
from pasa_services.consumer.job import make_job
from pasa_services.consumer.kafka import KafkaSource
from pasa_services.consumer.loop import ConsumerLoop
from pasa_services.consumer.metrics import Metrics
from pasa_services.kafka_settings import KafkaSettings
from pasa_services.store import status
from pasa_services.store.connection import Store
from tests.support.processes import run_pasa, wait_for
from tests.support.servers import self_signed
from tests.support.stack import Stack

MODEL = Model("y ~ x")
RECORDS = [{"y": i % 5, "x": i % 3} for i in range(30)]
USER, PASSWORD = "bob", "through-the-glass"


class Scene:
    """Consumers on threads of their own, and an aggregator that is refreshed by hand."""

    def __init__(self, folder, broker):
        self.stack, self._store = Stack(folder, broker.address, None), Store(folder)
        self.stack.create_topic(1)
        self.stack.publish(RECORDS)
        self._watcher = Watcher("m", MODEL, self._store)
        self.api = TestClient(make_app({"m": self._watcher}))

    @contextmanager
    def consuming(self, address, properties):
        source = KafkaSource(KafkaSettings(address, self.stack.topic, properties))
        metrics, stop = Metrics(), threading.Event()
        loop = ConsumerLoop(make_job({"m": MODEL}, source, self._store), metrics, 0.1)
        thread = threading.Thread(target=loop.run, args=[stop])
        thread.start()
        try:
            yield metrics
        finally:
            stop.set()
            thread.join()

    def result(self):
        self._watcher.refresh()
        return self.api.get("/v1/models/m").json()

    def warning(self, text):
        return wait_for(lambda: [w for w in self.result()["warnings"] if text in w], 60, text)[0]

    def check_said_everywhere(self, metrics, kind, text):
        self.warning(text)
        assert f'pasa_model_problem{{kind="{kind}",model="m"}} 1' in self.api.get("/metrics").text
        assert "pasa consume" not in " ".join(self.result()["warnings"])
        wait_for(lambda: f'problem{{kind="{kind}"}} 1'.encode() in metrics.answer("/metrics")[1])
        code, body = metrics.answer("/readyz")
        assert code == 503 and text.encode() in body
        assert PASSWORD not in str(self.result()) + body.decode()

    def check_mended(self, metrics, count=30):
        wait_for(lambda: (r := self.result())["n"] == count and not r["warnings"])
        assert metrics.answer("/readyz")[0] == 200
        assert b"pasa_consumer_problem{" not in metrics.answer("/metrics")[1]

    def grant(self, kind, name, operation):
        binding = kafka_admin.AclBinding(
            kind, name, "literal", f"User:{USER}", "*", operation, "allow"
        )
        self.stack.admin.create_acls([binding])[binding].result(30)


@pytest.fixture
def scene(tmp_path, local_kafka, monkeypatch):
    monkeypatch.setattr(status, "_PROBLEM_SECONDS", 1.5)
    monkeypatch.setattr(fetcher, "_TIMEOUT", 0.7)
    return Scene(tmp_path, local_kafka)


@pytest.fixture
def login(scene, local_kafka):
    how = kafka_admin.ScramCredentialInfo(kafka_admin.ScramMechanism.SCRAM_SHA_512, 4096)
    user = kafka_admin.UserScramCredentialUpsertion(USER, how, PASSWORD.encode())
    scene.stack.admin.alter_user_scram_credentials([user])[USER].result(30)
    return {
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": str(local_kafka.certificate),
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": USER,
        "sasl.password": PASSWORD,
    }


def test_a_wrong_password_and_a_wrong_authority(scene, login, local_kafka, tmp_path):
    address, (_, strangers) = f"127.0.0.1:{local_kafka.tls_port}", self_signed(tmp_path)
    with scene.consuming(address, login | {"sasl.password": "guess"}) as metrics:
        scene.check_said_everywhere(metrics, "kafka_login", "Check sasl.username, sasl.password")
    with scene.consuming(address, login | {"ssl.ca.location": str(strangers)}) as metrics:
        scene.check_said_everywhere(metrics, "kafka_tls", "Set ssl.ca.location")


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_each_missing_right_is_named_until_it_is_granted(scene, login, local_kafka, protocol):
    address, topic = f"127.0.0.1:{local_kafka.tls_port}", scene.stack.topic
    with scene.consuming(address, login | {"group.protocol": protocol}) as metrics:
        scene.check_said_everywhere(metrics, "kafka_denied", f"access to the topic {topic}")
        scene.grant("topic", topic, "describe")
        scene.check_said_everywhere(metrics, "kafka_denied", f"consumer group pasa-{topic}")
        scene.grant("group", f"pasa-{topic}", "read")
        wait_for(lambda: b"pasa_consumer_partitions 1" in metrics.answer("/metrics")[1])
        scene.check_said_everywhere(metrics, "kafka_denied", f"access to the topic {topic}")
        scene.grant("topic", topic, "read")
        scene.check_mended(metrics)


def test_fitting_a_topic_takes_no_right_to_any_group(scene, login, local_kafka, tmp_path):
    (tmp_path / "login").write_text("\n".join(f"{k}={v}" for k, v in login.items()))
    flags = ["--kafka", f"127.0.0.1:{local_kafka.tls_port}", "--kafka-config", tmp_path / "login"]
    scene.grant("topic", scene.stack.topic, "read")
    done = run_pasa("fit", "y ~ x", "--json", "--topic", scene.stack.topic, *flags)
    assert '"n": 30' in done.stdout and "uthoriz" not in done.stderr, done.stderr


def test_a_login_that_may_not_describe_configs_reads_all_the_same(
    scene, login, local_kafka, monkeypatch
):
    monkeypatch.setattr(fetcher, "_DENIED_SECONDS", 0)
    topic, change = scene.stack.topic, kafka_admin.AlterConfigOpType.SET
    entry = kafka_admin.ConfigEntry("cleanup.policy", "compact", incremental_operation=change)
    resource = kafka_admin.ConfigResource("topic", topic, incremental_configs=[entry])
    scene.stack.admin.incremental_alter_configs([resource])[resource].result(30)
    scene.grant("topic", topic, "read")
    scene.grant("group", f"pasa-{topic}", "read")
    with scene.consuming(f"127.0.0.1:{local_kafka.tls_port}", login) as metrics:
        scene.check_mended(metrics)
        scene.grant("topic", topic, "describe_configs")
        scene.warning("The topic is compacted")


def test_a_client_that_dies_is_made_anew(scene, local_kafka):
    twins = {"group.instance.id": "twin", "session.timeout.ms": "2000"}
    with scene.consuming(local_kafka.address, twins) as first:
        scene.check_mended(first)
        with ExitStack() as second:
            second.enter_context(scene.consuming(local_kafka.address, twins))
            scene.check_said_everywhere(first, "kafka_fatal", "a group.instance.id of its own")
        scene.stack.publish(RECORDS)
        scene.check_mended(first, 60)


def test_an_open_transaction(scene, local_kafka, monkeypatch):
    monkeypatch.setattr(partition, "TRANSACTION_SECONDS", 0.5)
    producer = scene.stack.producer(**{"transactional.id": scene.stack.topic})
    producer.init_transactions(60)
    producer.list_topics(scene.stack.topic, 30)
    producer.begin_transaction()
    producer.produce(scene.stack.topic, b'{"y": 1, "x": 1}')
    producer.flush(60)
    scene.stack.publish(RECORDS)
    fitted = run_pasa("fit", "y ~ x", "--kafka", local_kafka.address, "--topic", scene.stack.topic)
    assert "lacks the last 31 offsets" in " ".join((fitted.stdout + fitted.stderr).split())
    with scene.consuming(local_kafka.address, {}) as metrics:
        assert "holds reading at offset 30" in scene.warning("open transaction")
        assert 'kind="open_transaction"' in scene.api.get("/metrics").text
        producer.abort_transaction(60)
        scene.check_mended(metrics, 60)
