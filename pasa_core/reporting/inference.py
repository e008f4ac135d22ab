"""Tests and intervals from an estimate and its covariance."""

import numpy as np

from pasa_core.arrays import Floats, Ints
from pasa_core.combining.estimate import Estimate
from pasa_core.combining.spread import along
from pasa_core.formula import Formula
from pasa_core.formula.terms import term_name
from pasa_core.model import Model
from pasa_core.numerics.factorise import squared_distance
from pasa_core.results.intervals import anytime_value, critical_value, p_value, usual_df, wald_test
from pasa_core.results.parts import Coefficient, Contrast, Interval, TermTest, number

# Clustered, an anytime interval waits for this many: about 15 clusters on each side of its term.
_LEAST_ANYTIME_DF = 28

_FEW_CLUSTERS = "It rests on too few clusters to be tested."
_NO_RESIDUAL = "It rests on a row that is fitted exactly, so no residual shows its error."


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
        self._usual = usual_df(model, found.df_residual, found.meat.count if found.meat else None)
        self._support = found.support(report)
        self._df = np.minimum(self._support, self._usual)
        self._untested = _NO_RESIDUAL if found.meat is None else _FEW_CLUSTERS

    def support_by_column(self) -> Floats:
        """As `Fitted.support` has it."""
        found, support = self._found, np.full(len(self._found.beta), np.inf)
        own = np.where(np.isnan(self._support), 0, self._support)
        support[found.coding.columns[self._ok]] = own[self._ok]
        return support

    def coefficients(self) -> list[Coefficient]:
        found, df = self._found, self._df
        errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        totals = np.sqrt(np.maximum(self._total.diagonal(), 0))
        statistics = np.where((totals > 0) & (df > 0), self._estimates / totals, np.nan)
        p_values = p_value(statistics, df)
        approx = np.nan * errors if self._noise is None else np.sqrt(np.abs(self._noise.diagonal()))
        usual = critical_value(df, self._model.level) * totals
        anytime = self._anytime(found.coding.report, self.covariance.diagonal(), df) * totals
        result = []
        for i, (name, value) in enumerate(zip(found.coding.names, self._estimates, strict=True)):
            if not self._ok[i]:
                result.append(
                    Coefficient(name, status="aliased" if found.aliased[i] else "separated")
                )
                continue
            result.append(
                Coefficient(
                    name,
                    estimate=number(value),
                    std_error=number(errors[i]),
                    approx_error=number(approx[i]),
                    statistic=number(statistics[i]),
                    p_value=number(p_values[i]),
                    ci=_interval(value, usual[i]),
                    anytime_ci=_interval(value, anytime[i]),
                    df=number(df[i]),
                    note=self._untested if np.isnan(df[i]) else None,
                )
            )
        return result

    def _anytime(self, report: Floats, variances: Floats, df: Floats) -> Floats:
        """A window's target moves, so it has none. Clusters make the clock run faster."""
        found, clock = self._found, np.full(len(df), float(self._n))
        if self._model.panes:
            return np.full(len(df), np.nan)
        if found.meat is not None:
            plain = found.spread.dispersion * along(report.T, found.inverse)
            clock *= np.fmax(1, variances / plain)
            df = np.where(df >= _LEAST_ANYTIME_DF, df, np.nan)
        values: Floats = anytime_value(self._model, clock, df)
        return values

    def term_tests(self) -> list[TermTest]:
        coding = self._found.coding
        terms, inside = np.array(coding.terms), _inside_interactions(self._model.parsed)
        names = dict.fromkeys(coding.terms[self._model.parsed.intercept :])
        return [
            self._term_test(name, np.flatnonzero((terms == name) & self._ok), inside.get(name))
            for name in names
        ]

    def _term_test(self, name: str, which: Ints, note: str | None) -> TermTest:
        covariance, q = self._total[which][:, which], len(which)
        statistic = p = np.nan
        if q and np.isfinite(covariance).all() and covariance.any():
            statistic, rank = squared_distance(self._estimates[which], covariance)
            q = rank if self._found.meat is None else q
            df, meat = float(self._df[which].min()), self._found.meat
            statistic, p, _, why = wald_test(statistic, q, df, meat.count if meat else None)
            note = (self._untested if np.isnan(df) and q else why) or note
        figures = number(statistic), number(p)
        return TermTest(name, q, *figures, "chi2" if self._usual == np.inf else "F", note)

    def contrasts(self, estimates: Floats, gradients: Floats, noise: Floats) -> list[Contrast]:
        """Of smooth functions of β, by the delta method. `noise` is their own sampling variance."""
        found = self._found
        variances = np.maximum(along(gradients.T, found.spread.covariance), 0)
        noise = noise + (np.nan if found.noise is None else np.abs(along(gradients.T, found.noise)))
        totals = np.sqrt(variances + np.nan_to_num(noise))
        df = np.minimum(found.support(gradients), self._usual)
        p_values = p_value(np.where((totals > 0) & (df > 0), estimates / totals, np.nan), df)
        usual = critical_value(df, self._model.level) * totals
        anytime = self._anytime(gradients, variances, df) * totals
        return [
            Contrast(
                estimate=float(value),
                std_error=number(np.sqrt(variances[i])),
                approx_error=number(np.sqrt(noise[i])),
                p_value=number(p_values[i]),
                ci=_interval(value, usual[i]),
                anytime_ci=_interval(value, anytime[i]),
            )
            for i, value in enumerate(estimates)
        ]

    def why_untested(self, contrast: Contrast) -> str | None:
        by_residuals = self._found.meat is not None or self._model.robust
        return self._untested if contrast.ci is None and by_residuals else None


def _inside_interactions(formula: Formula) -> dict[str, str]:
    return {
        term_name(term): f"It is inside {term_name(wider)}, so this tests it only where the other "
        "variables there are at their reference level or 0, and changes with that choice."
        for wider in formula.terms[::-1]
        for term in (formula.terms if len(wider) > 1 else ())
        if set(term) < set(wider)
    }
