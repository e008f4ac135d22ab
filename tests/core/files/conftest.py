import numpy as np
import pandas as pd
import polars as pl
import pytest

from pasa_core.files import ReadOptions, open_table
from pasa_core.files.storage import text_file


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file and give its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read():
    """Columns as lists. `wanted` is names, whose kinds are then inferred, or names and kinds."""

    def columns(data, wanted=None, **options):
        with open_table(data, ReadOptions(**options)) as table:
            kinds = wanted if isinstance(wanted, dict) else table.kinds(wanted or table.names)
            frames = list(table.batches(kinds))
        return pl.concat(frames, how="vertical_relaxed").to_dict(as_series=False)

    return columns


@pytest.fixture
def small_chunks(monkeypatch):
    """Make a few hundred rows span as many chunks as a large file does."""
    monkeypatch.setattr(text_file, "FIRST_CHUNK_BYTES", 128)
    monkeypatch.setattr(text_file, "CHUNK_BYTES", 257)


@pytest.fixture
def shops():
    """24 rows on which y is about 10 + 2x."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=24).round(2)
    return pd.DataFrame({"x": x, "y": (10 + 2 * x + rng.normal(size=24)).round(2)})
