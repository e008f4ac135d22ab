"""An effect in plain words."""

from collections.abc import Callable

from pasa_core.model import Model
from pasa_core.results.parts import Contrast, Effect


def _amount(value: float) -> str:
    return f"{value:+,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:+.3g}"


def _lift(ratio: float) -> str:
    percent = 100 * (ratio - 1)
    return f"{percent:+,.1f}%" if 0.1 <= abs(percent) < 1e6 else f"{percent:+.2g}%"


def _intervals(contrast: Contrast, show: Callable[[float], str], level: float) -> str:
    named = {f"{100 * level:g}% interval": contrast.ci, "at any time": contrast.anytime_ci}
    parts = [f"{name} {show(ci[0])} to {show(ci[1])}" for name, ci in named.items() if ci]
    return f" ({'; '.join(parts)})" if parts else ""


def in_words(effect: Effect, model: Model) -> str:
    outcome, name = model.parsed.outcome.name, effect.variable
    contrast, show = (effect.ratio, _lift) if effect.ratio else (effect.difference, _amount)
    note = f" {effect.note}" if effect.note else ""
    if contrast is None:
        return f"No effect is given for {' '.join(filter(None, [name, effect.level]))}.{note}"
    change, intervals = show(contrast.estimate), _intervals(contrast, show, model.level)
    size = f"{change[1:]} {'lower' if change[0] == '-' else 'higher'}"
    if effect.level is None:
        return f"On average, {outcome} is {size} for each unit of {name}{intervals}.{note}"
    return (
        f"With {name} {effect.level}, {outcome} is {size} than with {effect.reference}"
        f"{intervals}.{note}"
    )
