import subprocess

import pytest

from tests.support.processes import ROOT, clean_environment


@pytest.fixture(scope="session")
def succeed():
    """Run a command that must exit with 0, and give what it printed."""

    def run(*command, cwd=ROOT, stdin=None):
        done = subprocess.run(
            list(map(str, command)),
            input=stdin,
            cwd=cwd,
            env=clean_environment(PYTHONPATH=""),
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
        return done.stdout

    return run
