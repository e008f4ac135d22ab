"""Past a limit, a quick refusal that names it. Below it, time that follows the job."""

import gzip
import lzma
import time

import pyarrow as pa
import pytest

from pasa_core.errors import DataError


@pytest.mark.parametrize("start", [b"a,b\n1,", b'{"a": 1}\n{"a": "'])
def test_an_endless_line_is_refused(save, read, start):
    path = save(gzip.compress(start) + gzip.compress(b"x" * (4 << 20)) * 150)
    with pytest.raises(DataError, match="line 2 is longer than the limit of 32 MiB"):
        read(path)


def test_too_many_columns_are_refused(save, read):
    with pytest.raises(DataError, match="more than 200,000 columns"):
        read(save("a," * 200_001 + "b\n"))


def test_deep_json_is_not_called_truncated(save, read):
    with pytest.raises(DataError, match="line 1: the JSON is nested more than 64 deep"):
        read(save('{"a":' * 5000 + "1" + "}" * 5000, "a.jsonl"))


def test_unused_columns_and_blank_lines_cost_little(save, read):
    header = ",".join(f"c{k}" for k in range(20_000))
    wide = header + "".join(f"\n{row}" + ",1.5" * 19_999 for row in range(30))
    started = time.process_time()
    assert read(save(wide), ["c0"]) == {"c0": list(range(30))}
    assert read(save("a,b\n1,2" + "\n" * 10_000_000 + "3,4\n")) == {"a": [1, 3], "b": [2, 4]}
    assert time.process_time() - started < 4  # A query for each column would take ten times that.


@pytest.mark.parametrize("pack", [lzma.compress, lambda text: bytes(pa.compress(text, "zstd"))])
def test_a_file_that_unpacks_without_end_is_refused(save, read, pack):
    path = save(pack(b"a,b\n") + pack((b"1," + b"x" * 1021 + b"\n") * 512) * 10_000)
    with pytest.raises(DataError, match="over 256 MiB and over 500 times its size"):
        read(path, ["a"])
