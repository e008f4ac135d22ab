from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.services.dashboard.live_system import MODELS, SALES, LiveSystem, records
from tests.support.needs import program
from tests.support.processes import wait_for
from tests.support.servers import RedisServer

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]

expect.set_options(timeout=30_000)


# Playwright keeps an event loop running in this thread, which must not outlast these tests.
@pytest.fixture(scope="module")
def window():
    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=QUIET)
        yield browser.new_context(viewport={"width": 1400, "height": 900}, locale="en-US")


@pytest.fixture
def expected_errors():
    """A test adds the text of any console error that it causes on purpose."""
    return []


@pytest.fixture
def page(window, expected_errors, request):
    """Fails its test on any other console error, and on a request to another origin."""
    if "start" in request.fixturenames:  # The servers must outlive the page that polls them.
        request.getfixturevalue("start")
    page = window.new_page()
    errors, urls = [], []
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.on("request", lambda request: urls.append(request.url))
    yield page
    origin = page.evaluate("location.origin")
    page.close()
    assert [url for url in urls if not url.startswith(f"{origin}/")] == []
    assert [error for error in errors if not any(text in error for text in expected_errors)] == []


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """Every model, after three batches with a few bad records. Tests only read it."""
    with ExitStack() as cleanup:
        redis = RedisServer(tmp_path_factory.mktemp("redis"))
        cleanup.callback(redis.kill)
        system = LiveSystem(MODELS, redis.url)
        system.serve()
        cleanup.callback(system.stop_serving)
        cleanup.enter_context(system.consuming())
        system.publish(records(600))
        system.publish([*records(5, age=None), *records(2, age="old"), *records(900, seed=1)])
        system.publish(records(1500, seed=2))

        def own_estimates_are_current():
            partitions = system.api("sales", "/partitions")["partitions"]
            return all(p["estimate"] and p["estimate"]["n"] == p["n"] for p in partitions)

        wait_for(own_estimates_are_current)
        yield system


@pytest.fixture
def start(redis_server):
    """Starts a system of the test's own, with one model and no records."""
    with ExitStack() as cleanup:

        def started(token=None, consume=True):
            system = LiveSystem({"sales": SALES}, redis_server.url, token)
            system.serve()
            cleanup.callback(system.stop_serving)
            if consume:
                cleanup.enter_context(system.consuming())
            return system

        yield started
