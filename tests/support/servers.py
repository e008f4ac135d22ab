"""A real Redis-protocol server and a real Kafka broker, which can be stopped and started."""

import shutil
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

import redis
from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.needs import program, unavailable
from tests.support.processes import ROOT, Process, free_port, is_listening, wait_for

SASL_USER, SASL_PASSWORD = "alice", "wonder-land-42"


@cache
def _find_redis():
    if found := shutil.which("redis-server") or shutil.which("valkey-server"):
        return found
    return subprocess.run(
        [ROOT / "scripts/fetch-redis"], capture_output=True, text=True
    ).stdout.strip()


def redis_program():
    return _find_redis() or unavailable("redis-server is not installed, and could not be fetched")


def self_signed(folder):
    """The paths of a new key and its certificate, which is for 127.0.0.1."""
    key, certificate = folder / "key.pem", folder / "certificate.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=pasa -addext subjectAltName=IP:127.0.0.1"
    command = [program("openssl"), *request.split(), "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    return key, certificate


class RedisServer:
    def __init__(self, folder, *settings):
        self.folder, self.port, self._settings = Path(folder), free_port(), settings
        self.folder.mkdir(parents=True, exist_ok=True)
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.client = redis.Redis(port=self.port, host="127.0.0.1", retry=Retry(NoBackoff(), 0))
        self.start()

    def start(self, *settings):
        """It loads the last SAVE, if there was one."""
        place = ["--port", self.port, "--bind", "127.0.0.1", "--dir", self.folder, "--save", ""]
        command = [redis_program(), *place, *self._settings, *settings]
        self.process = Process(command, self.folder / "log")
        wait_for(self._answers, what="Redis")

    def _answers(self):
        try:
            return self.client.ping()
        except redis.AuthenticationError:
            return True
        except redis.RedisError:
            return False

    def kill(self):
        self.process.kill()

    close = kill


class LocalKafka:
    """Besides its plain port it has one for SASL PLAIN, and one for SCRAM over TLS, with ACLs."""

    def __init__(self, folder, *flags):
        self.folder, self.port, self._flags = Path(folder), free_port(), flags
        self.sasl_port, self.tls_port = free_port(), free_port()
        self.folder.mkdir(parents=True, exist_ok=True)
        self.address = f"127.0.0.1:{self.port}"
        key, self.certificate = self_signed(self.folder)
        (self.folder / "both.pem").write_text(key.read_text() + self.certificate.read_text())
        self.process = None

    @staticmethod
    def can_run():
        return bool(shutil.which("java") and shutil.which("mvn"))

    def launch(self):
        command = [ROOT / "scripts/local-kafka", "--port", self.port, "--dir", self.folder]
        command += ["--sasl-port", self.sasl_port, "--sasl-user", f"{SASL_USER}:{SASL_PASSWORD}"]
        command += ["--tls-port", self.tls_port, "--tls-pem", self.folder / "both.pem"]
        self.process = Process([*command, *self._flags], self.folder / "log")

    def wait(self):
        wait_for(self._answers, 300, "Kafka")
        return self

    def start(self):
        self.launch()
        return self.wait()

    def _answers(self):
        if not self.process.alive:
            raise RuntimeError(f"Kafka stopped:\n{self.process.output[-2000:]}")
        with suppress(KafkaException):
            return (
                is_listening(self.port)
                and admin_client(self.address).list_topics(timeout=5).brokers
            )
        return False

    def stop(self):
        self.process.stop()

    def kill(self):
        if self.process:
            self.process.kill()


class ThreeBrokers:
    def __init__(self, folder):
        controllers = ",".join(str(free_port()) for _ in range(3))
        self.nodes = {
            n: LocalKafka(folder / str(n), "--node", n, "--controllers", controllers)
            for n in (1, 2, 3)
        }
        self.address = ",".join(node.address for node in self.nodes.values())

    def start(self):
        for node in self.nodes.values():
            node.launch()
        for node in self.nodes.values():
            node.wait()
        return self

    def kill(self):
        for node in self.nodes.values():
            node.kill()


def admin_client(address):
    return AdminClient({"bootstrap.servers": address, "log_level": 0})
