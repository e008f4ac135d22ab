import os
import shutil
import subprocess
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

from pasa_services.demo.flights import load_flights
from tests.support.needs import unavailable
from tests.support.servers import LocalKafka, RedisServer
from tests.support.stack import Stack

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def docker_runs():
    probe = ["docker", "info"]
    return shutil.which("docker") and subprocess.run(probe, capture_output=True).returncode == 0


@pytest.fixture(scope="session")
def local_kafka(tmp_path_factory):
    """A broker of our own, for the tests that restart it or log in to it."""
    if not LocalKafka.can_run():
        unavailable("scripts/local-kafka needs Java 17 and Maven")
    broker = LocalKafka(tmp_path_factory.mktemp("kafka"))
    try:
        yield broker.start()
    finally:
        broker.kill()


@pytest.fixture(scope="session")
def kafka(request):
    """A broker's address: from the environment, else a container, else scripts/local-kafka."""
    if address := os.environ.get("PASA_TEST_KAFKA"):
        yield address
    elif docker_runs():
        from testcontainers.kafka import KafkaContainer

        with KafkaContainer().with_kraft() as container:
            yield container.get_bootstrap_server()
    elif LocalKafka.can_run():
        yield request.getfixturevalue("local_kafka").address
    else:
        unavailable("no Kafka: set PASA_TEST_KAFKA, start Docker, or install Java 17 and Maven")


@pytest.fixture
def redis_server(tmp_path):
    server = RedisServer(tmp_path / "redis")
    yield server
    server.kill()


@pytest.fixture
def stack(tmp_path, kafka, redis_server):
    made = Stack(tmp_path, kafka, redis_server.url)
    yield made
    made.close()


@pytest.fixture(scope="session")
def flights():
    return load_flights()


def pytest_collection_modifyitems(items):
    """The long files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("deploy", "system"))


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    needs = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    if needs:
        terminalreporter.section(f"{len(skipped)} skipped, for want of outside programs or data")
        for why, count in needs.most_common():
            terminalreporter.line(f"{count:5}  {why}")
        terminalreporter.line(
            "On Debian or Ubuntu, .ci/run installs the programs and runs these too."
        )
