"""The other tools, at their default tolerances and without standard errors.

As a command, this reads a file with polars and fits it: python -m benchmarks.peers TOOL FILE
"""

import sys
import warnings
from typing import Any

import numpy as np

LOGISTIC = ("scikit-learn newton-cholesky", "scikit-learn lbfgs", "glum")
LINEAR = ("scikit-learn LinearRegression", "scikit-learn Ridge(alpha=0)", "glum", "numpy lstsq")


def fit_peer(tool: str, x: Any, y: Any, family: str) -> Any:
    """Coefficients, the intercept first. Each tool is imported only when it is used."""
    warnings.simplefilter("ignore")
    if tool == "numpy lstsq":
        return np.linalg.lstsq(np.column_stack([np.ones(len(y)), x]), y)[0]
    if tool == "statsmodels":
        import statsmodels.api as sm

        return sm.GLM(y, sm.add_constant(x), sm.families.Binomial()).fit().params
    if tool == "glum":
        from glum import GeneralizedLinearRegressor

        model = GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True)
    else:
        from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

        if family == "binomial":
            model = LogisticRegression(C=np.inf, solver=tool.split()[1])
        else:
            model = Ridge(alpha=0) if "Ridge" in tool else LinearRegression()
    model.fit(x, y)
    return np.r_[model.intercept_, np.ravel(model.coef_)]


if __name__ == "__main__":
    import polars as pl

    tool, path = sys.argv[1:]
    table = pl.read_parquet(path) if path.endswith(".parquet") else pl.read_csv(path)
    print(fit_peer(tool, table.drop("y").to_numpy(), table["y"].to_numpy(), "binomial").tolist())
