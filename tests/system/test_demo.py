"""`pasa demo`, as a user meets it."""

import json
import os
import re
import signal

import pytest

from tests.support.processes import PASA, Process, wait_for
from tests.support.stack import get


def test_it_converges_serves_and_leaves_nothing_running(tmp_path):
    demo = Process([*PASA, "demo", "--port", 0, "--rate", 100_000], tmp_path / "log")
    try:
        wait_for(lambda: "The replay is over" in demo.output, 120)
        served = json.loads(get(re.search(r"API: +(\S+)", demo.output)[1]))
        assert (served["n"], served["skipped"]) == (327_346, {"missing": 9430})
        os.killpg(demo.popen.pid, signal.SIGINT)  # as Ctrl-C does
        assert demo.popen.wait(30) == 0
        assert "Traceback" not in demo.output
        with pytest.raises(ProcessLookupError):
            os.killpg(demo.popen.pid, 0)
    finally:
        demo.kill()
