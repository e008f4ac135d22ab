"""How far one pass's effects are from the exact ones, on ordered data that no table holds."""

import argparse

import numpy as np
import polars as pl
from scipy.special import expit

from benchmarks.replicate import print_table
from pasa_core import fit

ROWS = 1_000_000
MODELS = {
    "binomial": "hit ~ arm * x + log(z)",
    "poisson": "count ~ arm * x + log(z) + offset(log(t))",
}
SHOWN = ["arm's difference", "arm's ratio", "slope of x", "slope of z"]


def simulated(seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    x, (z, t) = np.sort(rng.normal(50, 10, ROWS)), rng.lognormal(size=(2, ROWS))
    b = rng.random(ROWS) < 0.5
    eta = 0.05 * (x - 50) * (1 + b / 2) + 0.3 * b + 0.3 * np.log(z) - 1
    hit, count = rng.binomial(1, expit(eta)), rng.poisson(t * np.exp(eta / 2))
    arm = pl.Series(["a", "b"]).gather(b.astype(int))
    return pl.DataFrame({"x": x, "z": z, "t": t, "arm": arm, "hit": hit, "count": count})


def errors(family: str, data: pl.DataFrame) -> list[tuple[float, float, float]]:
    """For each of SHOWN: the error, approx_error, and the standard error's relative error."""
    both = []
    for settings in ({"passes": 1}, {"sample_size": ROWS}):
        found = fit(MODELS[family], data, family, effects=["arm", "x", "z"], **settings)
        arm, x, z = found.effects
        both.append([arm.difference, arm.ratio, x.difference, z.difference])
    return [
        (
            abs(one.estimate - exact.estimate) / exact.std_error,
            one.approx_error / exact.std_error,
            abs(one.std_error / exact.std_error - 1),
        )
        for one, exact in zip(*both, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4)
    rows = []
    for family in MODELS:
        found = [errors(family, simulated(seed)) for seed in range(parser.parse_args().runs)]
        worst = np.max(found, axis=0)
        cells = [f"{error:.3f} ({approx:.3f})" for error, approx, _ in worst]
        rows.append([family, *cells, f"{worst[:, 2].max():.1%}"])
    print_table(["error (approx_error)", *SHOWN, "of the standard errors"], rows)


if __name__ == "__main__":
    main()
