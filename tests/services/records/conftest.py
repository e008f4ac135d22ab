from contextlib import closing

import pytest

from pasa_services.records.registry import WAIT_SETTING, Registry
from tests.support.registry import FakeRegistry


@pytest.fixture
def server():
    with closing(FakeRegistry()) as running:
        yield running


@pytest.fixture
def registry(server):
    """It skips a missing schema's records at once. test_missing_schemas.py is about the wait."""
    return Registry({"url": server.url, WAIT_SETTING: "0"}, "events")
