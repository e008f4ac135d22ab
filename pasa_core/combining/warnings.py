"""Say, in plain words and with a remedy, when a number cannot be trusted."""

from collections.abc import Mapping, Sequence

import numpy as np

from pasa_core.combining.estimate import Estimate
from pasa_core.data.reasons import REASONS
from pasa_core.folding.outcomes import Outcomes
from pasa_core.model import Model
from pasa_core.results.parts import Coefficient, worst_approximation

_ROUGH = 0.5  # approx_error, in standard errors
_ROUGH_ERRORS = 0.02  # relative sampling error of the standard errors
_INFLATED = 1e9  # a variance inflation that leaves fewer than 6 digits of 16, with a margin
_ANOTHER_PASS = (
    "Raise sample_size, or take another pass: allow more passes over a file, or give a stream's "
    "model a saved result as its anchor."
)
# Faults of the data's making are always mentioned. These are ordinary unless they are the rule.
_ORDINARY = ("missing", "zero_weight", "tombstone")


def listed(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def about_skipped(n: int, skipped: Mapping[str, int], outcome: str) -> list[str]:
    count = sum(skipped.values())
    warnings, told = [], set(_ORDINARY)
    if count > n:
        reason = max(skipped, key=lambda key: skipped[key])
        warnings.append(
            f"Most records were skipped ({count:,} of {count + n:,}), chiefly as {reason}: "
            f"{REASONS.get(reason, 'see the skipped records')}."
        )
        told.add(reason)
    return warnings + [
        f"{k:,} of {count + n:,} records were skipped as {reason}"
        + (f" ({outcome})" if reason == "outcome_out_of_range" else "")
        + f": {REASONS.get(reason, 'see the skipped records')}."
        for reason, k in skipped.items()
        if reason not in told
    ]


def about_outcomes(model: Model, outcomes: Outcomes) -> list[str]:
    if model.family != "binomial" or model.weights or not outcomes.saturated:
        return []
    return [
        "Some outcomes lie between 0 and 1, and each counts as one trial. Give the numbers of "
        "trials as the weights, or use quasibinomial."
    ]


def about_fit(model: Model, found: Estimate, coefficients: Sequence[Coefficient]) -> list[str]:
    return [
        *found.coding.warnings,
        *_about_columns(found, coefficients),
        *_about_approximation(model, found, coefficients),
    ]


def _about_columns(found: Estimate, coefficients: Sequence[Coefficient]) -> list[str]:
    def having(status: str) -> list[str]:
        return [c.term for c in coefficients if c.status == status]

    warnings = []
    if aliased := having("aliased"):
        warnings.append(
            f"Aliased, so left out: {listed(aliased)}. To working precision each is empty or a "
            "combination of earlier terms. Remove it, or centre and rescale its variables."
        )
    if separated := having("separated"):
        warnings.append(
            f"Separated, so without a finite estimate: {listed(separated)}. Some rows are "
            "predicted perfectly, and the other terms are fitted to the rest. Merge rare levels, "
            "pin another reference level, or remove the term."
        )
    pairs = zip(coefficients, found.inflation, strict=True)
    if inflated := [c.term for c, factor in pairs if c.status == "ok" and factor > _INFLATED]:
        digits = max(0, int(14 - np.log10(np.nanmax(found.inflation))))
        warnings.append(
            f"Nearly collinear: {listed(inflated)}. Only about {digits} digits may be right. "
            "Centre their variables before taking powers or products."
        )
    if at_edge := [c.term for c, edge in zip(coefficients, found.at_edge, strict=True) if edge]:
        warnings.append(
            f"Some fitted means are at the edge of what the link allows, so the estimates and "
            f"tests of these are not valid: {listed(at_edge)}. Merge rare levels, or use the "
            "family's default link."
        )
    if found.df_residual <= 0:
        warnings.append("There are no more rows than coefficients. Add data, or remove terms.")
    return warnings


def _about_approximation(
    model: Model, found: Estimate, coefficients: Sequence[Coefficient]
) -> list[str]:
    warnings = []
    if not found.converged:
        warnings.append(
            "The fit did not converge, so do not rely on it. A fitted mean may be at the edge of "
            f"what the {model.link} link allows: try another link, or remove terms."
        )
    ratio, term = worst_approximation(coefficients)
    if ratio > _ROUGH:
        warnings.append(
            f"The estimate of {term} may be {ratio:.1f} standard errors from the full-data fit "
            f"(approx_error), and the intervals are widened to match. {_ANOTHER_PASS}"
        )
    if found.spread.error > _ROUGH_ERRORS:
        warnings.append(
            f"The standard errors may be off by {found.spread.error:.0%}. {_ANOTHER_PASS}"
        )
    if found.noise is None or (model.robust and not found.corrected):
        warnings.append(
            "No sample of rows is kept, so the distance from the full-data fit is unknown, and on "
            "ordered or keyed data it can be several standard errors. Use the corrected "
            "estimator with a sample_size above 0."
        )
    return warnings
