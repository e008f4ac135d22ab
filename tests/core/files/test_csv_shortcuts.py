"""The compiled readings of CSV give what Python's `float` and polars give."""

import random

import pytest

from pasa_core.files.delimited import csv_reader, row_ends
from pasa_core.kernels import library
from tests.support.csv_chunks import check_chunk
from tests.support.needs import unavailable


@pytest.mark.parametrize("variant", library.variants())
def test_random_chunks(variant):
    kernels = library.load(variant) or unavailable("the kernels are not built: reinstall")
    rng = random.Random(0)
    assert sum(check_chunk(kernels, rng) for _ in range(3000)) > 1500


@pytest.mark.parametrize("options", [{}, {"na": ["-99"]}, {"keep_na": ["NA", ""]}])
def test_a_file_reads_alike_without_them(save, read, small_chunks, monkeypatch, options):
    rng = random.Random(1)
    rare = ["", "NA", "-99", "-99.0", "null", "nan", "1e-3", '"2.5"', " 7", "007", "inf"]
    values = [f"{rng.gauss(0, 50):.3f}" for _ in range(150)] + rare
    rows = (f"{rng.choice(values)},w{k},{rng.choice(values)}\n" for k in range(1500))
    path, wanted = save("a,b,c\n" + "".join(rows)), {"c": "number", "a": "number"}
    quick = read(path, wanted, **options)
    monkeypatch.setattr(csv_reader, "read_numbers", lambda *_: None)
    monkeypatch.setattr(row_ends, "find_rows", lambda *_: None)
    assert quick == read(path, wanted, **options)
