from contextlib import closing

import pytest

from pasa_services.records.registry import Registry
from tests.support.registry import FakeRegistry


@pytest.fixture
def server():
    with closing(FakeRegistry()) as running:
        yield running


@pytest.fixture
def registry(server):
    return Registry({"url": server.url}, "events")
