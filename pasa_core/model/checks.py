"""Refuse settings that cannot be meant, naming the key and the remedy."""

import math
from collections.abc import Mapping
from datetime import date
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

from pasa_core.basics.limits import MAX_CLUSTERS, MAX_ROWS_HELD
from pasa_core.errors import FormulaError, ModelError, suggest
from pasa_core.formula import Formula
from pasa_core.formula.expressions import written_times
from pasa_core.glm.families import FAMILY_LINKS
from pasa_core.times.clock import TIME_UNITS
from pasa_core.times.spellings import DATE_ORDERS
from pasa_core.times.zones import zone_named

if TYPE_CHECKING:
    from pasa_core.model import Model

_TEXT_EXAMPLES = {
    "where": "a test in quotes, such as \"kind == 'sale'\"",
    "cluster": "a field or an expression, such as 'user' or 'date(ts)'",
    "time": "the name of a field",
    "unique": "the name of a field, such as 'event_id'",
    "since": "a time such as '2026-03-01'",
}


@runtime_checkable
class Anchor(Protocol):
    """An earlier fit's linear predictor, which `Result.predictor` gives."""

    def check_fits(self, formula: Formula, link: str) -> None: ...

    def to_dict(self) -> dict[str, Any]: ...


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and not math.isnan(value)


def _is_names(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)


def _refuse(key: str, found: object, wanted: str) -> ModelError:
    return ModelError(f"{key} is {found!r}. {wanted}")


def spelled_as_ours(name: Any) -> Any:
    """A family or a link in any letter case, or as R spells it."""
    if not isinstance(name, str):
        return name
    return name.lower().replace(".", "_").replace("1/mu^2", "inverse_squared")


def check_count(key: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= most:
        raise _refuse(key, value, f"Give a whole number from {least:,} to {most:,}.")


def check_share(key: str, value: Any, example: float) -> None:
    if not _is_number(value) or not 0 < value < 1:
        raise _refuse(key, value, f"Give a number between 0 and 1, such as {example}.")


def check_settings(model: "Model") -> None:
    """Lists become tuples and names take our spelling, though the model is frozen."""
    if not isinstance(model.formula, str):
        raise _refuse("formula", model.formula, "Give text such as 'y ~ x + C(group)'.")
    effects = [model.effects] if isinstance(model.effects, str) else model.effects
    object.__setattr__(
        model, "effects", [*dict.fromkeys(effects)] if _is_names(effects) else effects
    )
    for key in ("outcome_levels", "categorical", "effects"):
        if not _is_names(getattr(model, key)):
            raise _refuse(key, getattr(model, key), "Give a list of names.")
        object.__setattr__(model, key, tuple(getattr(model, key)))
    _check_family(model)
    _check_texts(model)
    _check_level_order(model)
    _check_columns(model)
    _check_method(model)
    _check_times(model)
    _check_clusters_and_window(model)


def _check_family(model: "Model") -> None:
    for key in ("family", "link"):
        object.__setattr__(model, key, spelled_as_ours(getattr(model, key)))
    if not isinstance(model.family, str) or model.family not in FAMILY_LINKS:
        raise _refuse("family", model.family, suggest(str(model.family), FAMILY_LINKS))
    links = FAMILY_LINKS[model.family]
    if model.link is None:
        object.__setattr__(model, "link", links[0])
    if model.link not in links:
        raise _refuse("link", model.link, f"With {model.family}, use {', '.join(links)}.")
    for key, owner in (("theta", "negative_binomial"), ("power", "tweedie")):
        if getattr(model, key) is not None and model.family != owner:
            raise _refuse(key, getattr(model, key), f"Only {owner} takes it. Remove it.")
    theta: Any = model.theta
    if model.family == "negative_binomial" and not (_is_number(theta) and 0 < theta < 1e12):
        wanted = (
            "negative_binomial needs a positive theta, such as 2. Only a fit to a file "
            "estimates it: run `pasa fit` on some of the records without --theta, and copy it."
        )
        raise _refuse("theta", theta, wanted)
    power: Any = model.power
    if model.family == "tweedie" and not (_is_number(power) and (power == 0 or 1 <= power <= 5)):
        raise _refuse("power", power, "tweedie needs a power of 0 or 1 to 5, such as 1.5.")
    if model.binary and model.link == "identity" and model.parsed.offsets:
        raise _refuse("link", model.link, "With an offset, use logit, probit, cloglog or log.")
    if model.parsed.trials and not model.binary:
        raise _refuse("family", model.family, "With cbind(), use binomial or quasibinomial.")


def _check_texts(model: "Model") -> None:
    since: object = model.since  # TOML has dates of its own.
    if isinstance(since, date) or _is_number(since):
        spelled = since.isoformat() if isinstance(since, date) else str(since)
        object.__setattr__(model, "since", spelled)
    for key, example in _TEXT_EXAMPLES.items():
        if (text := getattr(model, key)) is not None and not (isinstance(text, str) and text):
            raise _refuse(key, text, f"Give {example}.")


def _check_times(model: "Model") -> None:
    for key, choices in (("time_unit", tuple(TIME_UNITS)), ("date_order", DATE_ORDERS)):
        if getattr(model, key) not in (None, *choices):
            raise _refuse(key, getattr(model, key), f"Use one of {', '.join(choices)}.")
    if not isinstance(model.timezone, str):
        raise _refuse("timezone", model.timezone, "Give a name such as 'America/New_York'.")
    zone_named(model.timezone)
    if model.since is not None:
        model.clock.written(model.since)
    texts = [text for factor in model.every_factor for text in written_times(factor.node)]
    try:
        for text in texts:
            model.clock.written(text)
        for read in model.reads:
            if read.versus is not None:
                model.clock.readings(read.versus)
    except ModelError as error:
        hint = "To test a field as text, write C(x) == 'text', or use != or %in% in the same way."
        raise FormulaError(f"{error} {hint}") from error


def _check_clusters_and_window(model: "Model") -> None:
    check_count("max_clusters", model.max_clusters, 2, MAX_CLUSTERS)
    if model.step is not None and model.window is None:
        raise _refuse("step", model.step, "It cuts a window into panes. Set window too.")
    for key, is_set in (("cluster", model.cluster), ("window", model.panes)):
        if is_set and model.estimator == "paper":
            raise ModelError(f"{key} needs estimator = 'corrected'. Remove one of the two.")
    if model.cluster and not model.sample_size:
        raise ModelError("cluster needs a sample of rows. Give a sample_size above 0.")
    others = [model.condition, model.cluster_factor, *model.weight_factors]
    for basis in (basis for factor in others if factor for basis in factor.unsettled):
        raise ModelError(f"Outside the formula, {basis.call} needs its constants written out.")


def _check_level_order(model: "Model") -> None:
    orders = model.level_order
    if not (isinstance(orders, Mapping) and all(map(_is_names, orders.values()))):
        raise _refuse("level_order", orders, 'Give a table such as { size = ["S", "M", "L"] }.')


def _check_columns(model: "Model") -> None:
    if model.weights is not None and not (isinstance(model.weights, str) and model.weights):
        raise ModelError("weights takes the name of a column, or an expression in I(...).")
    if model.outcome_levels and not (
        model.binary
        and model.parsed.outcome.column
        and len(set(model.outcome_levels)) == len(model.outcome_levels) == 2
    ):
        wanted = "Give the two values of a binomial outcome column, failure first."
        raise _refuse("outcome_levels", model.outcome_levels, wanted)
    if not isinstance(model.bounds, Mapping):
        raise _refuse("bounds", model.bounds, "Give a table such as { hour = [0, 23] }.")
    numeric = [read.name for read in model.formula_reads if read.kind == "number"]
    for name, pair in model.bounds.items():
        if name not in numeric:
            raise ModelError(
                f"bounds names {name!r}, which the model does not read as a number. "
                + suggest(str(name), numeric)
            )
        is_pair = isinstance(pair, list | tuple) and len(pair) == 2
        if not (is_pair and all(map(_is_number, pair)) and pair[0] <= pair[1]):
            raise _refuse(f"bounds.{name}", pair, "Give [lowest, highest], such as [0, 23].")


def _check_method(model: "Model") -> None:
    if not isinstance(model.robust, bool):
        raise _refuse("robust", model.robust, "Give true or false.")
    if model.estimator not in ("corrected", "paper"):
        raise _refuse("estimator", model.estimator, "Use 'corrected' or 'paper'.")
    check_share("level", model.level, 0.95)
    check_count("anytime_n", model.anytime_n, 1, 10**15)
    check_count("unique_within", model.unique_within, 1, MAX_ROWS_HELD)
    check_count("batch_size", model.batch_size, 1, MAX_ROWS_HELD)
    check_count("sample_size", model.sample_size, 0, MAX_ROWS_HELD)
    if model.anchor is None:
        return
    if not isinstance(model.anchor, Anchor):
        raise _refuse("anchor", model.anchor, "Give the `predictor` of an earlier result.")
    if model.estimator == "paper":
        raise ModelError("anchor needs estimator = 'corrected'. Remove one of the two.")
    model.anchor.check_fits(model.parsed, str(model.link))
