"""statsmodels as the independent reference."""

import warnings

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf


def glm(formula, frame, family=None, **settings):
    """`frame` is pandas or polars. `family` is statsmodels' own, and binomial by default."""
    frame = frame.to_pandas() if hasattr(frame, "to_pandas") else frame
    fitting = {
        key: settings.pop(key) for key in ("cov_type", "cov_kwds", "scale") if key in settings
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = smf.glm(formula, frame, family=family or sm.families.Binomial(), **settings)
        return model.fit(atol=1e-10, rtol=1e-9, maxiter=60, tol_criterion="params", **fitting)


def column(result, key, terms=None):
    """One field of the coefficients of a result or its JSON, in the order of the given terms."""
    content = result if isinstance(result, dict) else result.to_dict(brief=True)
    values = {c["term"]: c[key] for c in content["coefficients"]}
    return np.array([values[term] for term in (values if terms is None else terms)], float)


def distance(result, reference):
    """The worst coefficient's distance from the reference, in its standard errors."""
    estimates = column(result, "estimate", reference.params.index)
    return float(np.abs((estimates - reference.params) / reference.bse).to_numpy().max())


def error_ratio(result, reference):
    """The worst standard error's relative difference from the reference."""
    errors = column(result, "std_error", reference.params.index)
    return float(np.abs(errors / reference.bse - 1).to_numpy().max())


def sandwich_errors(reference):
    """HC0 with the expected information as the bread, as R's sandwich package has it."""
    scores = reference.model.score_obs(reference.params, scale=1.0)
    bread = np.asarray(reference.normalized_cov_params)
    return np.sqrt(np.diag(bread @ scores.T @ scores @ bread))


def clustered(formula, frame, groups, family=None, **settings):
    """`groups` has a value for each row of `frame`, which has no missing values."""
    codes = np.unique(np.asarray(groups), return_inverse=True)[1]
    return glm(formula, frame, family, cov_type="cluster", cov_kwds={"groups": codes}, **settings)
