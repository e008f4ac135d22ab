"""Tests that need an outside program skip without it, except in CI, where they fail."""

import os
import shutil
import sys
from pathlib import Path

import pytest


def unavailable(why):
    if os.environ.get("CI"):
        pytest.fail(why, pytrace=False)
    pytest.skip(why)


def program(*names):
    """The path of the first of these programs that is installed."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    return unavailable(f"{names[0]} is not installed")
