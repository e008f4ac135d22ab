"""The ratio of a level's mean to the reference's, where that means what a reader takes it to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasa_core.effects.population import Average
from pasa_core.formula.expressions import bare
from pasa_core.formula.syntax import Node
from pasa_core.model import Model
from pasa_core.reporting.inference import Inference
from pasa_core.results.parts import Contrast, Interval

_LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}
_RESCALING = (*_LOG_BASES, "log1p", "sqrt", "exp", "scale")
# A mean is near 0 within this many standard errors. Its ratio's interval is then unbounded at
# 99.7% (Fieller), and the log scale no longer describes it.
_NEAR_ZERO = 3
# A linear model's mean of outcomes that are all 0 comes out within this share of the other mean.
_ROUNDING = 1e-9

_GEOMETRIC = "The outcome is a logarithm, so the ratio is of geometric means."
_NOT_POSITIVE = "A ratio needs two positive means."
_NEAR_ZERO_NOTE = "No ratio is given, since the reference's mean is too near 0 to divide by."
_RESCALED = (
    "No ratio is given, since a ratio of means on this scale says nothing of the outcome's own. "
    "For a lift, fit the outcome itself with the poisson family and robust errors."
)


class Ratio(NamedTuple):
    """`note` says why there is none, or how to read it."""

    contrast: Contrast | None
    note: str | None


def logged(model: Model) -> Node | None:
    """The outcome's argument, if it is a logarithm whose differences are ratios in any unit."""
    node = bare(model.parsed.outcome.node)
    if not (node.is_call(*_LOG_BASES) and len(node.args) == 1):
        return None
    is_shifted = any(
        part.is_binary("+", "-") and any(bare(side).kind == "number" for side in part.args)
        for part in node.args[0].walk()
    )
    return None if is_shifted or _is_rescaled(node.args[0]) else node.args[0]


def _is_rescaled(node: Node) -> bool:
    """Whether its values are on another scale than its fields'. A mere test of one is not."""
    node = bare(node)
    if node.is_call(*_RESCALING) or node.is_binary("**"):
        return True
    if node.is_call("ifelse"):
        return any(map(_is_rescaled, node.args[1:]))
    carries = node.kind in ("call", "unary") or node.is_binary("+", "-", "*", "/")
    return carries and any(map(_is_rescaled, node.args))


def ratio_of(
    model: Model, mean: Average, base: Average, difference: Contrast, inference: Inference
) -> Ratio:
    outcome = bare(model.parsed.outcome.node)
    if logged(model) is not None:
        return Ratio(_exponentiated(difference, np.log(_LOG_BASES[outcome.text])), _GEOMETRIC)
    if _is_rescaled(outcome):
        return Ratio(None, _RESCALED)
    if base.value <= 0 or mean.value < -_ROUNDING * base.value:
        return Ratio(None, _NOT_POSITIVE)
    if not model.distribution.link.reaches_zero:  # Its means can lie on either side of 0.
        mean_error, base_error = inference.standard_errors([mean, base])
        if base.value < _NEAR_ZERO * base_error:
            return Ratio(None, _NEAR_ZERO_NOTE)
        if mean.value <= max(_NEAR_ZERO * mean_error, _ROUNDING * base.value):
            return _on_its_own_scale(mean, base, inference)
    (log_ratio,) = inference.contrasts([mean.log() - base.log()])
    return Ratio(_exponentiated(log_ratio.contrast), None)


def _on_its_own_scale(mean: Average, base: Average, inference: Inference) -> Ratio:
    """A ratio near 0 by the delta method, without taking logs."""
    ratio = max(mean.value, 0.0) / base.value
    gradient = (mean.gradient - ratio * base.gradient) / base.value
    errors = (mean.errors - ratio * base.errors) / base.value
    (lift,) = inference.contrasts([Average(ratio - 1, gradient, mean.weight, errors)])

    def limits(interval: Interval | None) -> Interval | None:
        return interval and (1 + interval[0], 1 + interval[1])

    found = lift.contrast
    contrast = replace(
        found, estimate=ratio, ci=limits(found.ci), anytime_ci=limits(found.anytime_ci)
    )
    return Ratio(contrast, None)


def _exponentiated(log: Contrast, unit: float = 1.0) -> Contrast:
    """`unit` is the natural log of the base that the contrast's logarithm has."""
    ratio = float(np.exp(unit * log.estimate))

    def limits(interval: Interval | None) -> Interval | None:
        low, high = np.exp(unit * np.array(interval or (np.nan, np.nan))).tolist()
        return (low, high) if np.isfinite(high) else None

    return replace(
        log,
        estimate=ratio,
        std_error=log.std_error and ratio * unit * log.std_error,
        approx_error=log.approx_error and ratio * unit * log.approx_error,
        ci=limits(log.ci),
        anytime_ci=limits(log.anytime_ci),
    )
