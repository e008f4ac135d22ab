"""A copy of the sources with no build beside them, as a fresh checkout is."""

import json
import shutil
import subprocess
import sys
import sysconfig

import pytest

from pasa_core.kernels.library import KERNELS
from tests.support.needs import unavailable
from tests.support.processes import ROOT, clean_environment

WARNING = "without its compiled kernels"
PROGRAM = """
import pasa_core
from pasa_services.aggregator.metrics import SnapshotCollector
from pasa_services.consumer.metrics import Metrics
for _ in range(2):
    pasa_core.fit("y ~ x", {"y": [1, 2, 4], "x": [1, 2, 3]})
print(Metrics().registry.get_sample_value("pasa_consumer_compiled_kernels"))
print(float(SnapshotCollector(list).collect()[-1].samples[0].value))
"""


@pytest.fixture
def checkout(tmp_path):
    builds = shutil.ignore_patterns("*.so")
    shutil.copytree(ROOT / "pasa_core", tmp_path / "pasa_core", ignore=builds)
    return tmp_path


def python(checkout, *words, also_on_path=(), **variables):
    """With -S, so that the editable install of these tests is not on the path."""
    path = [ROOT / "services", sysconfig.get_path("purelib"), *also_on_path]
    environment = clean_environment(PYTHONPATH=":".join(map(str, path)), **variables)
    command = [sys.executable, "-S", *words]
    return subprocess.run(command, cwd=checkout, env=environment, capture_output=True, text=True)


def test_the_library_says_so_once_and_both_metrics_show_it(checkout):
    done = python(checkout, "-c", PROGRAM)
    (warning,) = done.stderr.splitlines()
    assert WARNING in warning and "pip install -e ." in warning
    assert done.stdout.split() == ["0.0", "0.0"]


@pytest.mark.parametrize("command", [["serve"], ["consume", "--kafka", "127.0.0.1:1"]])
def test_a_service_says_so_in_the_form_of_its_log(checkout, command):
    flags = ["--models", "absent.toml", "--redis", "redis://127.0.0.1:1", "--log-json"]
    done = python(checkout, "-m", "pasa_services", *command, *flags)
    assert WARNING in json.loads(done.stderr.splitlines()[0])["message"]


def test_nothing_is_said_to_one_who_has_switched_them_off(checkout):
    done = python(checkout, "-c", "import pasa_core.kernels.library", PASA_NO_KERNELS="1")
    assert (done.returncode, done.stderr) == (0, "")


def test_a_checkout_uses_an_installed_build_of_the_same_sources_only(checkout):
    if KERNELS is None:
        unavailable("the kernels are not built: reinstall")
    done = python(checkout, "-c", PROGRAM, also_on_path=[ROOT])
    assert (done.stdout.split(), done.stderr) == (["1.0", "1.0"], "")
    with (checkout / "pasa_core/kernels/sweep.c").open("a") as source:
        source.write("// edited\n")
    edited = python(checkout, "-c", "import pasa_core.kernels.library", also_on_path=[ROOT])
    assert WARNING in edited.stderr
