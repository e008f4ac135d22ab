"""Wald tests of linear hypotheses about a result's coefficients."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pasa_core.basics.arrays import Floats, Mask
from pasa_core.data.coding import make_coding
from pasa_core.errors import ModelError
from pasa_core.numerics.factorise import dependencies, squared_distance
from pasa_core.results.constraints import parse_hypotheses
from pasa_core.results.fields import ResultFields, degrees_of_freedom, fitted
from pasa_core.results.intervals import critical_value, wald_test
from pasa_core.results.parts import Interval, number
from pasa_core.results.wording import why_distrusted, why_untested

_NO_ERRORS = "The fit has no standard errors to test it by."


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of `Result.test`.

    `df` counts the independent hypotheses. `note` says why there is no test, or why it cannot be
    trusted.

    A single hypothesis also has the `estimate` of its combination of coefficients.
    """

    df: int
    distribution: Literal["chi2", "F"]
    statistic: float | None = None
    p_value: float | None = None
    df_denominator: float | None = None
    estimate: float | None = None
    std_error: float | None = None
    ci: Interval | None = None
    note: str | None = None


def judge_hypotheses(result: ResultFields, hypotheses: object) -> HypothesisTest:
    """Test linear hypotheses together, or say in the note why they cannot be tested."""
    fit = fitted(result)
    coefficients = result.coefficients
    weights, values = parse_hypotheses(hypotheses, [c.term for c in coefficients])
    needed = _independent(weights * [c.std_error or 1.0 for c in coefficients], values)
    weights = weights[needed]
    values = values[needed]
    used = [coefficients[i] for i in np.flatnonzero(weights.any(axis=0))]
    usual_df = degrees_of_freedom(result)
    test = HypothesisTest(df=len(values), distribution="chi2" if usual_df == np.inf else "F")
    unestimated = [c for c in used if c.status != "ok"]
    if unestimated:
        first = unestimated[0]
        return replace(test, note=f"{first.term} is {first.status}, so it has no estimate to test.")

    predictor = fit.predictor
    directions = weights @ make_coding(predictor.layout, predictor.levels, predictor.centre).report
    estimates = directions @ predictor.beta
    covariance: Floats = directions @ fit.covariance @ directions.T
    if test.df == 1:
        test = replace(test, estimate=number(estimates[0]), std_error=_error(result, weights[0]))
    if not np.isfinite(covariance).all():
        return replace(test, note=_NO_ERRORS)
    covariance, df, too_skewed, too_few_rows = fit.support.judge_together(
        directions, covariance, usual_df
    )
    if np.isnan(df):
        return replace(test, note=why_untested(result.clusters is not None))
    if not (covariance.diagonal() > 0).all():
        return replace(test, note=_NO_ERRORS)
    if test.df == 1:
        half = float(critical_value(df, result.model.level) * np.sqrt(covariance[0, 0]))
        test = replace(test, ci=(float(estimates[0] - half), float(estimates[0] + half)))

    wald, rank = squared_distance(estimates - values, covariance)
    judged = wald_test(wald, test.df, df, result.clusters.count if result.clusters else None)
    if rank < test.df and not judged.note:
        return replace(
            test,
            note="The estimates are too closely tied to be tested at once. "
            "Test fewer hypotheses together.",
        )
    return replace(
        test,
        statistic=number(judged.statistic),
        p_value=number(judged.p_value),
        df_denominator=number(judged.df),
        note=judged.note or why_distrusted(too_skewed, too_few_rows),
    )


def _independent(weights: Floats, values: Floats) -> Mask:
    """Which hypotheses do not follow from earlier ones.

    The weights are per standard error, so that a coefficient's units cannot make it seem absent.
    """
    implied, ties = dependencies(weights @ weights.T, np.arange(len(values)))
    if (np.abs(ties @ values) > 1e-9 * (np.abs(ties) @ np.abs(values))).any():
        raise ModelError("The hypotheses contradict each other. Remove one.")
    return ~implied


def _error(result: ResultFields, weights: Floats) -> float | None:
    """The standard error of one combination of coefficients."""
    used = np.flatnonzero(weights)
    variance = weights[used] @ result.covariance[np.ix_(used, used)] @ weights[used]
    return number(np.sqrt(max(float(variance), 0.0)))
