"""Tests and intervals from an estimate and its covariance."""

import numpy as np
from scipy import special

from pasa_core.arrays import Floats, Ints
from pasa_core.combining.estimate import Estimate
from pasa_core.model import Model
from pasa_core.numerics.factorise import squared_distance
from pasa_core.results.parts import Coefficient, Interval, TermTest, number


def critical_value(model: Model, df: int, level: float) -> float:
    """From t where the dispersion is estimated, and from the normal where it is known."""
    upper = (1 + level) / 2
    if model.distribution.estimates_dispersion:
        return float(special.stdtrit(df, upper)) if df > 0 else np.nan
    return float(special.ndtri(upper))


def anytime_value(model: Model, n: int, df: int) -> float:
    """The half-width, in standard errors, that holds however often it is looked at.

    It is √((g + n)/n · log((g + n)/(g·α²))), which is tightest near n = 8.2·g. Where the
    dispersion is estimated, the same mixture is applied to the t statistic.
    """
    g, alpha = model.anytime_n / 8.2, 1 - model.level
    share = g / (g + n)
    bound = -np.log(share * alpha**2)
    if not model.distribution.estimates_dispersion:
        return float(np.sqrt(bound / (1 - share)))
    gain = -np.expm1(-bound / (df + 1))
    room = 1 - gain - share
    return float(np.sqrt(df * gain / room)) if df > 0 and room > 0 else np.nan


def _interval(centre: float, half: float) -> Interval | None:
    return (float(centre - half), float(centre + half)) if np.isfinite(half) else None


class Inference:
    """`covariance` is the statistical one. Tests and intervals add the approximation's."""

    def __init__(self, model: Model, found: Estimate, n: int) -> None:
        self._model, self._found, self._n = model, found, n
        report = found.coding.report
        self._ok = ~(found.aliased | found.separated)
        self._estimates = report @ found.beta
        self.covariance: Floats = report @ found.spread.covariance @ report.T
        self.covariance = (self.covariance + self.covariance.T) / 2
        self.covariance[~self._ok], self.covariance[:, ~self._ok] = np.nan, np.nan
        self._noise = None if found.noise is None else report @ found.noise @ report.T
        self._total = self.covariance + (0 if self._noise is None else self._noise)
        self._by_t = model.distribution.estimates_dispersion

    def coefficients(self) -> list[Coefficient]:
        found, df = self._found, self._found.df_residual
        errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        totals = np.sqrt(np.maximum(self._total.diagonal(), 0))
        statistics = np.where(totals > 0, self._estimates / totals, np.nan)
        lower_tail = -np.abs(statistics)
        p_values = 2 * (special.stdtr(df, lower_tail) if self._by_t else special.ndtr(lower_tail))
        approx = np.nan * errors if self._noise is None else np.sqrt(np.abs(self._noise.diagonal()))
        usual = critical_value(self._model, df, self._model.level)
        anytime = anytime_value(self._model, self._n, df)
        result = []
        for i, name in enumerate(found.coding.names):
            if not self._ok[i]:
                result.append(
                    Coefficient(name, status="aliased" if found.aliased[i] else "separated")
                )
                continue
            value = self._estimates[i]
            result.append(
                Coefficient(
                    name,
                    estimate=number(value),
                    std_error=number(errors[i]),
                    approx_error=number(approx[i]),
                    statistic=number(statistics[i]),
                    p_value=number(p_values[i]),
                    ci=_interval(value, usual * totals[i]),
                    anytime_ci=_interval(value, anytime * totals[i]),
                )
            )
        return result

    def term_tests(self) -> list[TermTest]:
        terms = np.array(self._found.coding.terms)
        names = [name for name in dict.fromkeys(self._found.coding.terms) if name != "Intercept"]
        return [self._term_test(name, np.flatnonzero((terms == name) & self._ok)) for name in names]

    def _term_test(self, name: str, which: Ints) -> TermTest:
        covariance, df = self._total[which][:, which], len(which)
        statistic = p_value = np.nan
        if df and np.isfinite(covariance).all() and covariance.any():
            statistic, df = squared_distance(self._estimates[which], covariance)
            p_value = float(special.chdtrc(df, statistic))
            if self._by_t and df:
                statistic /= df
                p_value = float(special.fdtrc(df, self._found.df_residual, statistic))
        return TermTest(name, df, number(statistic), number(p_value), "F" if self._by_t else "chi2")
