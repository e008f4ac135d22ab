"""Tests and intervals from an estimate and its covariance."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from pasa_core.basics.arrays import Floats, Ints
from pasa_core.combining.estimate import Estimate
from pasa_core.effects.population import Average
from pasa_core.formula import Formula
from pasa_core.formula.terms import term_name
from pasa_core.model import Model
from pasa_core.numerics.factorise import squared_distance
from pasa_core.results.intervals import anytime_value, critical_value, p_value, usual_df, wald_test
from pasa_core.results.parts import Coefficient, Contrast, Interval, TermTest, number
from pasa_core.results.wording import why_distrusted, why_untested
from pasa_core.support.contrasts import DenseContrasts
from pasa_core.support.verdicts import Verdicts

# Clustered, an anytime interval waits for this many degrees of freedom, which is about 15 clusters
# on each side of its term.
_LEAST_ANYTIME_DF = 28


def _interval(centre: float, half: float) -> Interval | None:
    return (float(centre - half), float(centre + half)) if np.isfinite(half) else None


class Judged(NamedTuple):
    """A contrast with its tests, and a note if it has none or they cannot be trusted."""

    contrast: Contrast
    statistic: float | None
    df: float | None
    note: str | None


class Inference:
    """`covariance` is the statistical one. Tests and intervals add the approximation's."""

    def __init__(self, model: Model, estimate: Estimate, n: int) -> None:
        self._model, self._estimate, self._n = model, estimate, n
        report = estimate.coding.report
        self._ok = ~(estimate.aliased | estimate.separated)
        self._estimates = report @ estimate.beta
        self.covariance: Floats = report @ estimate.uncertainty.covariance @ report.T
        self.covariance = (self.covariance + self.covariance.T) / 2
        self.covariance[~self._ok], self.covariance[:, ~self._ok] = np.nan, np.nan
        noise = 0 if estimate.noise is None else report @ estimate.noise @ report.T
        self._total = self.covariance + noise
        self._usual = usual_df(
            model, estimate.df_residual, estimate.meat.count if estimate.meat else None
        )
        self._untested = why_untested(clustered=estimate.meat is not None)
        self._coefficients, self.verdicts = self._judged(self._estimates, report, 0.0)

    def coefficients(self) -> list[Coefficient]:
        estimate, result = self._estimate, []
        for i, (contrast, statistic, df, note) in enumerate(self._coefficients):
            name = estimate.coding.names[i]
            if not self._ok[i]:
                status: Literal["aliased", "separated"]
                status = "aliased" if estimate.aliased[i] else "separated"
                result.append(Coefficient(name, status=status))
                continue
            result.append(
                Coefficient(
                    name,
                    estimate=number(contrast.estimate),
                    std_error=contrast.std_error,
                    approx_error=contrast.approx_error,
                    statistic=statistic,
                    p_value=contrast.p_value,
                    ci=contrast.ci,
                    anytime_ci=contrast.anytime_ci,
                    df=df,
                    note=note if note == self._untested else None,
                )
            )
        return result

    def contrasts(self, averages: Sequence[Average]) -> list[Judged]:
        """Tests of smooth functions of β, by the delta method."""
        estimates, noise = np.array([(a.value, a.errors @ a.errors) for a in averages]).T
        return self._judged(estimates, np.array([a.gradient for a in averages]), noise)[0]

    def standard_errors(self, averages: Sequence[Average]) -> list[float]:
        gradients = DenseContrasts(np.array([a.gradient for a in averages]))
        variances = gradients.variances(self._estimate.uncertainty.covariance)
        return [float(np.sqrt(max(variance, 0.0))) for variance in variances]

    def _judged(
        self, estimates: Floats, gradients: Floats, own_noise: Floats | float
    ) -> tuple[list[Judged], Verdicts]:
        estimate, contrasts = self._estimate, DenseContrasts(gradients)
        variances = np.maximum(contrasts.variances(estimate.uncertainty.covariance), 0)
        noise = np.full(len(estimates), np.nan)
        if estimate.noise is not None:
            noise = own_noise + np.abs(contrasts.variances(estimate.noise))
        verdicts = estimate.support.judge(contrasts, variances + np.nan_to_num(noise), self._usual)
        errors, df = np.sqrt(verdicts.variance), verdicts.df
        statistics = np.where((errors > 0) & (df > 0), estimates / errors, np.nan)
        p_values = p_value(statistics, df)
        usual = critical_value(df, self._model.level) * errors
        anytime = self._anytime(contrasts, variances, verdicts) * np.sqrt(verdicts.anytime_variance)
        judged = []
        for i, value in enumerate(estimates):
            contrast = Contrast(
                estimate=float(value),
                std_error=number(np.sqrt(variances[i])),
                approx_error=number(np.sqrt(noise[i])),
                p_value=number(p_values[i]),
                ci=_interval(value, usual[i]),
                anytime_ci=_interval(value, anytime[i]),
            )
            note = why_distrusted(verdicts.too_skewed[i], verdicts.too_few_rows[i])
            if np.isnan(df[i]) or (estimate.meat is not None and estimate.meat.count < 2):
                note = self._untested
            judged.append(Judged(contrast, number(statistics[i]), number(df[i]), note))
        return judged, verdicts

    def _anytime(self, contrasts: DenseContrasts, variances: Floats, verdicts: Verdicts) -> Floats:
        """A window's target moves, so it has none. Clusters make the clock run faster."""
        estimate, df = self._estimate, verdicts.df
        if self._model.panes:
            return np.full(len(df), np.nan)
        clock = np.full(len(df), float(self._n))
        if estimate.meat is not None:
            plain = estimate.uncertainty.dispersion * contrasts.variances(estimate.inverse)
            clock *= np.fmax(1, variances / plain)
            # Unequal sizes lower the degrees of freedom for good, so only the count is waited for.
            df = np.where(verdicts.informing >= _LEAST_ANYTIME_DF, df, np.nan)
        values: Floats = anytime_value(self._model, clock, df)
        return values

    def term_tests(self) -> list[TermTest]:
        coding = self._estimate.coding
        terms, inside = np.array(coding.terms), _inside_interactions(self._model.parsed)
        names = dict.fromkeys(coding.terms[self._model.parsed.intercept :])
        return [
            self._term_test(name, np.flatnonzero((terms == name) & self._ok), inside.get(name))
            for name in names
        ]

    def _term_test(self, name: str, which: Ints, note: str | None) -> TermTest:
        estimate, q = self._estimate, len(which)
        covariance: Floats = self._total[which][:, which]
        statistic = p = np.nan
        if q and np.isfinite(covariance).all() and covariance.any():
            rows = estimate.coding.report[which]
            covariance, df, *_ = estimate.support.judge_together(rows, covariance, self._usual)
            statistic, rank = squared_distance(self._estimates[which], covariance)
            q = rank if estimate.meat is None else q
            clusters = estimate.meat.count if estimate.meat else None
            statistic, p, _, why = wald_test(statistic, q, df, clusters)
            note = (self._untested if np.isnan(df) and q else why) or note
        figures = number(statistic), number(p)
        return TermTest(name, q, *figures, "chi2" if self._usual == np.inf else "F", note)


def _inside_interactions(formula: Formula) -> dict[str, str]:
    return {
        term_name(term): f"It is inside {term_name(wider)}, so this tests it only where the other "
        "variables there are at their reference level or 0, and changes with that choice."
        for wider in formula.terms[::-1]
        for term in (formula.terms if len(wider) > 1 else ())
        if set(term) < set(wider)
    }
