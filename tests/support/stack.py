"""One topic, one Redis, and the `pasa` processes that work on them."""

import json
import urllib.request
import uuid
from pathlib import Path

from confluent_kafka import Producer, TopicPartition

from pasa_services.kafka_settings import KafkaSettings
from pasa_services.producer import ensure_topic
from tests.support.processes import PASA, Process, free_port, wait_for
from tests.support.servers import admin_client

# A killed or frozen member is noticed in two seconds, and a new partition in one.
QUICK = (
    "session.timeout.ms=2000\nheartbeat.interval.ms=300\ntopic.metadata.refresh.interval.ms=1000\n"
)
QUICKLY = ("--checkpoint-interval", 0.2)


def get(url, **headers):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, headers=headers), timeout=20) as reply:
        return reply.read().decode()


class Stack:
    def __init__(self, folder, kafka, redis_url):
        self.folder, self.kafka, self.redis_url = Path(folder), kafka, redis_url
        self.topic = f"test-{uuid.uuid4().hex[:12]}"
        self.models = self.folder / "models.toml"
        self.properties = self.folder / "kafka.properties"
        self.properties.write_text(QUICK)
        self.admin = admin_client(kafka)
        self.processes = []
        self.api = None

    def create_topic(self, partitions):
        ensure_topic(KafkaSettings(self.kafka, self.topic), partitions)

    def producer(self, **settings):
        base = {"bootstrap.servers": self.kafka, "enable.idempotence": True, "log_level": 0}
        return Producer(base | settings)

    def publish(self, values, partition=0, **settings):
        """Bytes and None go as they are. Anything else goes as JSON."""
        failures = []
        producer = self.producer(
            on_delivery=lambda error, _: error is None or failures.append(error), **settings
        )
        for value in values:
            raw = value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
            producer.produce(self.topic, raw, partition=partition)
            if len(producer) > 50_000:
                producer.flush(60)
        assert producer.flush(60) == 0
        assert not failures

    def expire(self, before):
        """Delete each given partition's records before an offset, as retention would."""
        places = [TopicPartition(self.topic, k, offset) for k, offset in before.items()]
        for deletion in self.admin.delete_records(places).values():
            deletion.result(60)

    def start(self, command, env=None):
        process = Process(command, self.folder / f"process-{len(self.processes)}.log", env)
        self.processes.append(process)
        return process

    def consume(self, *flags, program=PASA, env=None):
        """Later flags override the usual ones."""
        usual = ["--models", self.models, "--kafka", self.kafka, "--redis", self.redis_url]
        usual += ["--topic", self.topic, "--kafka-config", self.properties]
        return self.start([*program, "consume", *usual, *flags], env)

    def serve(self, *flags, program=PASA, env=None):
        port = free_port()
        usual = ["--models", self.models, "--redis", self.redis_url, "--port", port]
        process = self.start([*program, "serve", *usual, *flags], env)
        self.api = f"http://127.0.0.1:{port}"
        wait_for(lambda: get(f"{self.api}/healthz"), what="the aggregator")
        return process

    def model(self, name, route=""):
        return json.loads(get(f"{self.api}/v1/models/{name}{route}"))

    def wait_until(self, name, check, seconds=90):
        """The model's result, once it passes the check."""
        try:
            return wait_for(lambda: check(result := self.model(name)) and result, seconds)
        except TimeoutError as error:
            last = {key: self.model(name)[key] for key in ("n", "skipped", "warnings")}
            logs = "\n".join(process.output[-1500:] for process in self.processes)
            raise TimeoutError(f"{last}\n{logs}") from error

    def wait_for_records(self, name, count, seconds=90):
        return self.wait_until(
            name, lambda r: r["n"] + sum(r["skipped"].values()) >= count, seconds
        )

    def wait_for_warning(self, name, text):
        return self.wait_until(name, lambda r: any(text in warning for warning in r["warnings"]))

    def close(self):
        for process in self.processes:
            process.kill()
