"""The numeric kernels under AddressSanitizer. `benchmarks.kernel_fuzzing` runs them at length."""

import subprocess
import sys

import pytest

from benchmarks.fuzzing import sanitized_environment, sanitizer
from benchmarks.kernel_fuzzing import build_kernels, fuzz_build
from pasa_core.kernels.library import variants
from tests.support.needs import unavailable

ONE_PAST_THE_END = """
import sys, numpy as np
from pasa_core.kernels.library import open_build
values, logs = np.ones(5), np.empty(6)
open_build(sys.argv[1]).logs_of(6, values.ctypes.data, logs.ctypes.data)
"""


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    if not sanitizer():
        unavailable("the C compiler has no AddressSanitizer")
    return build_kernels(variants()[0], tmp_path_factory.mktemp("sanitized"))


def test_a_short_run_reaches_every_kernel_with_no_fault(build, capfd):
    fuzz_build(build, rounds=16, seed=0)
    assert "no fault" in capfd.readouterr().out


def test_a_read_past_the_end_of_an_array_would_be_caught(build):
    command = [sys.executable, "-c", ONE_PAST_THE_END, build]
    done = subprocess.run(command, env=sanitized_environment(build), capture_output=True, text=True)
    assert done.returncode and "heap-buffer-overflow" in done.stderr
