"""The other tools, at their default tolerances. Only the clustered fits give standard errors.

As a command, this reads a file with polars and fits it: python -m benchmarks.peers TOOL FILE
"""

import sys
import warnings
from typing import Any

import numpy as np

LOGISTIC = ("scikit-learn newton-cholesky", "scikit-learn lbfgs", "glum")
PEERS = {
    **dict.fromkeys(("binomial", "poisson", "gamma"), LOGISTIC),
    "gaussian": ("scikit-learn LinearRegression", "scikit-learn Ridge(alpha=0)", "glum"),
}


def fit_peer(tool: str, x: Any, y: Any, family: str, weights: Any = None) -> Any:
    """Coefficients, the intercept first. Each tool is imported only when it is used."""
    warnings.simplefilter("ignore")
    if tool == "glum":
        from glum import GeneralizedLinearRegressor

        model = GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True)
    else:
        from sklearn import linear_model as models

        if family == "binomial":
            model = models.LogisticRegression(C=np.inf, solver=tool.split()[1])
        elif family == "gaussian":
            model = models.Ridge(alpha=0) if "Ridge" in tool else models.LinearRegression()
        else:
            kind = models.PoissonRegressor if family == "poisson" else models.GammaRegressor
            model = kind(alpha=0, solver=tool.split()[1])
    model.fit(x, y, sample_weight=weights)
    return np.r_[model.intercept_, np.ravel(model.coef_)]


def fit_polars_ds(table: Any) -> Any:
    import polars_ds

    fitted = polars_ds.lin_reg(*table.columns[1:], target="y", add_bias=True, singular_x_tol=0)
    return np.roll(table.select(fitted).item().to_numpy(), 1)


def fit_groups(table: Any) -> Any:
    """A logistic model, fitted to the share of successes in each distinct row."""
    import polars as pl

    groups = table.group_by(names := table.columns[1:]).agg(pl.col("y").mean(), pl.len())
    x, y, trials = groups.select(names).to_numpy(), groups["y"].to_numpy(), groups["len"].to_numpy()
    return fit_peer("glum", x, y, "binomial", trials.astype(float))


def fit_clustered(tool: str, formula: str, frame: Any) -> Any:
    """A logistic model's standard errors, clustered by the column `day`."""
    if tool == "pyfixest":
        import pyfixest

        return pyfixest.feglm(formula, frame, family="logit", vcov={"CRV1": "day"}).se().to_numpy()
    import statsmodels.formula.api as smf

    by_day = {"cov_type": "cluster", "cov_kwds": {"groups": frame["day"].to_numpy()}}
    return smf.logit(formula, frame).fit(disp=False, **by_day).bse.to_numpy()


if __name__ == "__main__":
    import polars as pl

    tool, path = sys.argv[1:]
    table = pl.read_parquet(path) if path.endswith(".parquet") else pl.read_csv(path)
    print(fit_peer(tool, table.drop("y").to_numpy(), table["y"].to_numpy(), "binomial").tolist())
