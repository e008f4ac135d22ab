"""NIST's StRD linear regression sets, against their certified values."""

import os
import re
from pathlib import Path

import numpy as np
import pytest

from pasa_core import fit
from tests.support.processes import ROOT
from tests.support.reference import column

FOLDER = Path(os.environ.get("PASA_TEST_NIST", ROOT.parent / "shared/data/nist"))
pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="set PASA_TEST_NIST to NIST's files")


def polynomial(degree):
    return " + ".join(["x1", *(f"I(x1**{k})" for k in range(2, degree + 1))])


SETS = {
    "Norris": "x1",
    "Pontius": polynomial(2),
    "NoInt1": "0 + x1",
    "NoInt2": "0 + x1",
    "Longley": "x1 + x2 + x3 + x4 + x5 + x6",
    "Filip": polynomial(10),
    **{f"Wampler{k}": polynomial(5) for k in range(1, 6)},
}
LAYOUTS = [{"blocks": 1}, {"blocks": 3, "batch_size": 2}]
# Without a sample, small batches really are folded into sums.
LAYOUTS += [
    {"blocks": k, "batch_size": size, "sample_size": 0} for k, size in ((1, 16), (3, 2), (4, 1))
]


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
@pytest.mark.parametrize("name", SETS)
def test_certified_digits(name, layout, paths):
    text = (FOLDER / f"{name}.dat").read_text()
    certified = np.array(re.findall(r"^\s*B\d+\s+(\S+)\s+(\S+)", text, re.MULTILINE), float)
    values = np.loadtxt(text.splitlines()[60:]).T
    data = {f"x{i}" if i else "y": series for i, series in enumerate(values)}
    result = fit(f"y ~ {SETS[name]}", data, **layout)
    assert ("least squares" in paths) == (
        "sample_size" in layout and result.n >= layout["batch_size"]
    )
    if name == "Filip":
        assert any("Aliased" in w or "collinear" in w for w in result.warnings)
        return
    tolerance = 1e-5 if name == "Wampler5" else 1e-6
    np.testing.assert_allclose(column(result, "estimate"), certified[:, 0], rtol=tolerance)
    if certified[:, 1].any():
        np.testing.assert_allclose(column(result, "std_error"), certified[:, 1], rtol=tolerance)
    elif "sample_size" in layout:  # A perfect fit's sum of squares is the rounding of the total.
        assert result.deviance < 1e-14 * result.null_deviance
    else:
        assert column(result, "std_error").max() < tolerance
    r_squared = float(re.search(r"R-Squared\s+(\S+)", text)[1])
    assert result.r_squared == pytest.approx(r_squared, rel=1e-9)
