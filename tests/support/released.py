"""The last release, from this repository's history, to run beside the working tree."""

import os
import subprocess
import sys

from tests.support.needs import program, unavailable
from tests.support.processes import ROOT

COMMIT = "8d6ef2c"


def released_pasa(folder):
    """The command that runs it, without its compiled kernels."""
    command = [program("git"), "archive", COMMIT, "pasa_core", "services/pasa_services"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        unavailable(f"the history lacks the release {COMMIT}: run `git fetch --unshallow`")
    folder.mkdir()
    subprocess.run([program("tar"), "-xC", folder], input=archive.stdout, check=True)
    path = os.pathsep.join([str(folder), str(folder / "services")])
    return ["env", f"PYTHONPATH={path}", sys.executable, "-P", "-m", "pasa_services"]
