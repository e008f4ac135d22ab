"""From averages to effects: differences, ratios and slopes, by the delta method."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pasa_core.combining.estimate import Estimate
from pasa_core.combining.spread import along
from pasa_core.effects.averages import NO_SAMPLE, Averages
from pasa_core.effects.population import Average
from pasa_core.predictor import Predictor
from pasa_core.reporting.inference import Inference
from pasa_core.results.parts import Contrast, Effect, Interval, number

_ROUGH = 0.5  # approx_error, in standard errors, at which it widens an interval by a tenth
_NO_RATIO = "A ratio needs two positive means."


def effects_of(
    averages: Averages, predictor: Predictor, found: Estimate, inference: Inference
) -> Iterator[Effect]:
    variable = averages.variable
    if variable.obstacle:
        yield Effect(variable.name, note=variable.obstacle)
    elif variable.categorical is None:
        yield _slope(Effect(variable.name), averages.found[0], inference)
    else:
        place = predictor.formula.categorical.index(variable.categorical)
        means = dict(zip(predictor.levels[place], averages.found, strict=True))
        reference = predictor.levels[place][found.coding.references[place]]
        base = means.pop(reference)
        effect = Effect(variable.name, reference=reference, reference_mean=_value(base))
        if not means:
            yield replace(effect, note="Only one level has been seen.")
        for level, mean in means.items():
            yield _compared(replace(effect, level=level, mean=_value(mean)), mean, base, inference)


def _value(average: Average | str) -> float | None:
    return None if isinstance(average, str) else number(average.value)


def _contrasts(averages: Sequence[Average], inference: Inference) -> list[Contrast]:
    estimates, noise = np.array([(a.value, a.errors @ a.errors) for a in averages]).T
    return inference.contrasts(estimates, np.array([a.gradient for a in averages]), noise)


def _caveat(contrasts: Sequence[Contrast], inference: Inference) -> str | None:
    for c in contrasts:
        if why := inference.why_untested(c):
            return why
        if c.std_error and (ratio := (c.approx_error or 0) / c.std_error) > _ROUGH:
            return (
                f"It may be {ratio:.1f} standard errors from the full-data value (approx_error), "
                "and the intervals are widened to match. Raise sample_size."
            )
    return None


def _slope(effect: Effect, slope: Average | str, inference: Inference) -> Effect:
    if isinstance(slope, str):
        return replace(effect, note=slope)
    (contrast,) = _contrasts([slope], inference)
    return replace(effect, difference=contrast, note=_caveat([contrast], inference))


def _compared(
    effect: Effect, mean: Average | str, base: Average | str, inference: Inference
) -> Effect:
    if isinstance(mean, str) or isinstance(base, str):
        reasons = dict.fromkeys(each for each in (mean, base) if isinstance(each, str))
        return replace(effect, note=" ".join(reasons))
    if min(mean.value, base.value) <= 0:
        (difference,) = _contrasts([mean - base], inference)
        why = _caveat([difference], inference) or _NO_RATIO
        return replace(effect, difference=difference, note=why)
    difference, log_ratio = _contrasts([mean - base, mean.log() - base.log()], inference)
    note = _caveat([difference, log_ratio], inference)
    return replace(effect, difference=difference, ratio=_exponentiated(log_ratio), note=note)


def _exponentiated(log: Contrast) -> Contrast:
    ratio = float(np.exp(log.estimate))

    def limits(interval: Interval | None) -> Interval | None:
        low, high = np.exp(interval or (np.nan, np.nan)).tolist()
        return (low, high) if np.isfinite(high) else None

    return replace(
        log,
        estimate=ratio,
        std_error=log.std_error and ratio * log.std_error,
        approx_error=log.approx_error and ratio * log.approx_error,
        ci=limits(log.ci),
        anytime_ci=limits(log.anytime_ci),
    )


def roughness(every: Sequence[Averages], found: Estimate) -> float:
    """The most that averaging over a sample may move a mean, a slope or a difference, in
    standard errors. It is infinite where a sample is needed and none is kept."""
    if any(NO_SAMPLE in averages.found for averages in every):
        return np.inf
    judged = []
    for averages in every:
        own = [each for each in averages.found if isinstance(each, Average)]
        judged += own + [each - own[0] for each in own[1:]]
    if not judged:
        return 0.0
    variances = along(np.array([a.gradient for a in judged]).T, found.spread.covariance)
    pairs = zip(judged, variances, strict=True)
    return max((float(np.sqrt(a.errors @ a.errors / v)) for a, v in pairs if v > 0), default=0.0)
