"""A model's settings, checked once, and the fingerprint of those that shape its state."""

import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import date
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

from pasa_core.errors import FormulaError, ModelError, suggest
from pasa_core.families import FAMILIES, FAMILY_LINKS, Family, make_family
from pasa_core.formula import Factor, Formula, parse_formula
from pasa_core.formula.cautions import about_outcome
from pasa_core.formula.expressions import Read, written_levels, written_times
from pasa_core.formula.factors import Fields, fields_of
from pasa_core.formula.settings import (
    cluster_in,
    condition_in,
    field_in,
    id_reads,
    unique_in,
    weight_in,
)
from pasa_core.formula.variables import carrying
from pasa_core.limits import MAX_CLUSTERS, MAX_ROWS_HELD
from pasa_core.message_fields import MESSAGE_TIMESTAMP, of_message, shown
from pasa_core.times.clock import TIME_UNITS, Clock
from pasa_core.times.panes import Panes
from pasa_core.times.spellings import DATE_ORDERS
from pasa_core.times.zones import zone_named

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


def _reads(factors: Iterable[Factor]) -> tuple[Read, ...]:
    return tuple(dict.fromkeys(read for factor in factors for read in factor.reads))


def _parsed(key: str, text: str | None, parse: Callable[[str], Factor]) -> Factor | None:
    try:
        return None if text is None else parse(text)
    except FormulaError as error:
        raise ModelError(f"{key}: {error}") from error


def check_count(key: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= most:
        raise _refuse(key, value, f"Give a whole number from {least:,} to {most:,}.")


def check_share(key: str, value: Any, example: float) -> None:
    if not _is_number(value) or not 0 < value < 1:
        raise _refuse(key, value, f"Give a number between 0 and 1, such as {example}.")


@dataclass(frozen=True)
class Model:
    """What to fit. The fields are the keys of models.toml: see docs/models.md."""

    formula: str
    family: str = "gaussian"
    link: str | None = None
    weights: str | None = None
    theta: float | None = None
    power: float | None = None
    outcome_levels: Sequence[str] = ()
    categorical: Sequence[str] = ()
    level_order: Mapping[str, Sequence[str]] = field(default_factory=dict)
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    robust: bool = False
    level: float = 0.95
    anytime_n: int = 100_000
    estimator: str = "corrected"
    batch_size: int = 8192
    sample_size: int = 8192
    anchor: Anchor | None = field(default=None, repr=False)
    where: str | None = None
    cluster: str | None = None
    max_clusters: int = 1024
    time: str | None = None
    timezone: str = "UTC"
    time_unit: str | None = None
    date_order: str | None = None
    since: str | None = None
    window: str | None = None
    step: str | None = None
    effects: Sequence[str] = ()
    unique: str | None = None
    unique_within: int = 100_000

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise _refuse("formula", self.formula, "Give text such as 'y ~ x + C(group)'.")
        effects = [self.effects] if isinstance(self.effects, str) else self.effects
        object.__setattr__(
            self, "effects", [*dict.fromkeys(effects)] if _is_names(effects) else effects
        )
        for key in ("outcome_levels", "categorical", "effects"):
            if not _is_names(getattr(self, key)):
                raise _refuse(key, getattr(self, key), "Give a list of names.")
            object.__setattr__(self, key, tuple(getattr(self, key)))
        self._check_family()
        self._check_texts()
        self._check_level_order()
        self._check_columns()
        self._check_method()
        self._check_times()
        self._check_clusters_and_window()

    def _check_family(self) -> None:
        for key in ("family", "link"):
            object.__setattr__(self, key, spelled_as_ours(getattr(self, key)))
        if not isinstance(self.family, str) or self.family not in FAMILY_LINKS:
            raise _refuse("family", self.family, suggest(str(self.family), FAMILY_LINKS))
        links = FAMILY_LINKS[self.family]
        if self.link is None:
            object.__setattr__(self, "link", links[0])
        if self.link not in links:
            raise _refuse("link", self.link, f"With {self.family}, use {', '.join(links)}.")
        for key, owner in (("theta", "negative_binomial"), ("power", "tweedie")):
            if getattr(self, key) is not None and self.family != owner:
                raise _refuse(key, getattr(self, key), f"Only {owner} takes it. Remove it.")
        theta: Any = self.theta
        if self.family == "negative_binomial" and not (_is_number(theta) and 0 < theta < 1e12):
            wanted = (
                "negative_binomial needs a positive theta, such as 2. Only a fit to a file "
                "estimates it: run `pasa fit` on some of the records without --theta, and copy it."
            )
            raise _refuse("theta", theta, wanted)
        power: Any = self.power
        if self.family == "tweedie" and not (_is_number(power) and (power == 0 or 1 <= power <= 5)):
            raise _refuse("power", power, "tweedie needs a power of 0 or 1 to 5, such as 1.5.")
        if self.binary and self.link == "identity" and self.parsed.offsets:
            raise _refuse("link", self.link, "With an offset, use logit, probit, cloglog or log.")
        if self.parsed.trials and not self.binary:
            raise _refuse("family", self.family, "With cbind(), use binomial or quasibinomial.")

    def _check_texts(self) -> None:
        since: object = self.since  # TOML has dates of its own.
        if isinstance(since, date) or _is_number(since):
            spelled = since.isoformat() if isinstance(since, date) else str(since)
            object.__setattr__(self, "since", spelled)
        for key, example in _TEXT_EXAMPLES.items():
            if (text := getattr(self, key)) is not None and not (isinstance(text, str) and text):
                raise _refuse(key, text, f"Give {example}.")

    def _check_times(self) -> None:
        for key, choices in (("time_unit", tuple(TIME_UNITS)), ("date_order", DATE_ORDERS)):
            if getattr(self, key) not in (None, *choices):
                raise _refuse(key, getattr(self, key), f"Use one of {', '.join(choices)}.")
        if not isinstance(self.timezone, str):
            raise _refuse("timezone", self.timezone, "Give a name such as 'America/New_York'.")
        zone_named(self.timezone)
        if self.since is not None:
            self.clock.written(self.since)
        texts = [text for factor in self._factors for text in written_times(factor.node)]
        try:
            for text in texts:
                self.clock.written(text)
        except ModelError as error:
            raise FormulaError(f"{error} Other text is tested with ==, != or %in%.") from error

    def _check_clusters_and_window(self) -> None:
        check_count("max_clusters", self.max_clusters, 2, MAX_CLUSTERS)
        if self.step is not None and self.window is None:
            raise _refuse("step", self.step, "It cuts a window into panes. Set window too.")
        for key, is_set in (("cluster", self.cluster), ("window", self.panes)):
            if is_set and self.estimator == "paper":
                raise ModelError(f"{key} needs estimator = 'corrected'. Remove one of the two.")
        if self.cluster and not self.sample_size:
            raise ModelError("cluster needs a sample of rows. Give a sample_size above 0.")
        others = [self.condition, self.cluster_factor, *self.weight_factors]
        for basis in (basis for factor in others if factor for basis in factor.unsettled):
            raise ModelError(f"Outside the formula, {basis.call} needs its constants written out.")

    def check_constants(self) -> None:
        """Only a fit to a file or a table can find what the formula leaves to the data."""
        for basis in self.parsed.unsettled:
            raise FormulaError(
                f"{basis.call} takes its {' and '.join(basis.lacking)} from all the data, which a "
                f"stream never has. Write it like {basis.example}, or run `pasa fit` on a file of "
                "its records, which prints the formula to paste."
            )

    def check_outside_kafka(self) -> None:
        if self.time_field == MESSAGE_TIMESTAMP:
            key = "window" if self.window else "since"
            raise ModelError(f"{key} needs each row's time. Set time to the column that has it.")
        for name, _ in self.fields:
            if of_message(name) and name != MESSAGE_TIMESTAMP:
                raise ModelError(f"Only a Kafka message has {shown(name)}. Name a column instead.")

    def _check_level_order(self) -> None:
        orders = self.level_order
        if not (isinstance(orders, Mapping) and all(map(_is_names, orders.values()))):
            raise _refuse("level_order", orders, 'Give a table such as { size = ["S", "M", "L"] }.')

    def _check_columns(self) -> None:
        if self.weights is not None and not (isinstance(self.weights, str) and self.weights):
            raise ModelError("weights takes the name of a column, or an expression in I(...).")
        if self.outcome_levels and not (
            self.binary
            and self.parsed.outcome.column
            and len(set(self.outcome_levels)) == len(self.outcome_levels) == 2
        ):
            wanted = "Give the two values of a binomial outcome column, failure first."
            raise _refuse("outcome_levels", self.outcome_levels, wanted)
        if not isinstance(self.bounds, Mapping):
            raise _refuse("bounds", self.bounds, "Give a table such as { hour = [0, 23] }.")
        numeric = [read.name for read in self.formula_reads if read.kind == "number"]
        for name, pair in self.bounds.items():
            if name not in numeric:
                raise ModelError(
                    f"bounds names {name!r}, which the model does not read as a number. "
                    + suggest(str(name), numeric)
                )
            is_pair = isinstance(pair, list | tuple) and len(pair) == 2
            if not (is_pair and all(map(_is_number, pair)) and pair[0] <= pair[1]):
                raise _refuse(f"bounds.{name}", pair, "Give [lowest, highest], such as [0, 23].")

    def _check_method(self) -> None:
        if not isinstance(self.robust, bool):
            raise _refuse("robust", self.robust, "Give true or false.")
        if self.estimator not in ("corrected", "paper"):
            raise _refuse("estimator", self.estimator, "Use 'corrected' or 'paper'.")
        check_share("level", self.level, 0.95)
        check_count("anytime_n", self.anytime_n, 1, 10**15)
        check_count("unique_within", self.unique_within, 1, MAX_ROWS_HELD)
        check_count("batch_size", self.batch_size, 1, MAX_ROWS_HELD)
        check_count("sample_size", self.sample_size, 0, MAX_ROWS_HELD)
        if self.anchor is None:
            return
        if not isinstance(self.anchor, Anchor):
            raise _refuse("anchor", self.anchor, "Give the `predictor` of an earlier result.")
        if self.estimator == "paper":
            raise ModelError("anchor needs estimator = 'corrected'. Remove one of the two.")
        self.anchor.check_fits(self.parsed, str(self.link))

    @cached_property
    def parsed(self) -> Formula:
        return carrying(parse_formula(self.formula, tuple(self.categorical)), self.effects)

    @cached_property
    def distribution(self) -> Family:
        return make_family(self.family, str(self.link), self.theta, self.power)

    @property
    def binary(self) -> bool:
        return FAMILIES[self.family].binary

    @property
    def rows_per_batch(self) -> int:
        """Tiny batches cannot change a least-squares fit, except by costing it digits."""
        exact = self.estimator == "corrected" and self.distribution.linear and self.sample_size
        return max(self.batch_size, 256) if exact else self.batch_size

    @property
    def rows_sampled(self) -> int:
        """The sample's size, or 0 where the estimator has no use for one."""
        plain = self.distribution.linear and not (self.robust or self.parsed.carried)
        unused = self.estimator == "paper" or plain
        return 0 if unused else self.sample_size

    @property
    def cautions(self) -> tuple[str, ...]:
        """What `fit` refuses. A stream that may be running already gets it as warnings."""
        return tuple(about_outcome(self.parsed))

    @cached_property
    def weight_factors(self) -> tuple[Factor, ...]:
        """A row's weight is their product."""
        given = (self.parsed.trials, _parsed("weights", self.weights, weight_in))
        return tuple(factor for factor in given if factor)

    @property
    def weighted(self) -> bool:
        return bool(self.weight_factors)

    @cached_property
    def condition(self) -> Factor | None:
        return _parsed("where", self.where, condition_in)

    @cached_property
    def cluster_factor(self) -> Factor | None:
        return _parsed("cluster", self.cluster, cluster_in)

    @cached_property
    def unique_factor(self) -> Factor | None:
        return _parsed("unique", self.unique, unique_in)

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.timezone, self.time_unit, self.date_order)

    @cached_property
    def panes(self) -> Panes | None:
        return None if self.window is None else Panes.of(self.window, self.step, self.timezone)

    @cached_property
    def earliest(self) -> float | None:
        """`since`, in seconds since 1970."""
        return None if self.since is None else self.clock.written(self.since)

    @cached_property
    def time_field(self) -> str | None:
        """Where a record's time is, if the model needs it."""
        if self.window is None and self.since is None:
            return None
        return MESSAGE_TIMESTAMP if self.time is None else field_in(self.time)

    @cached_property
    def _factors(self) -> list[Factor]:
        others = [self.condition, self.cluster_factor, self.unique_factor, *self.weight_factors]
        return [*self.parsed.every_factor, *(factor for factor in others if factor)]

    @cached_property
    def predictor_reads(self) -> tuple[Read, ...]:
        return _reads(self.parsed.factors + self.parsed.offsets)

    @cached_property
    def formula_reads(self) -> tuple[Read, ...]:
        """Those of the outcome, the weights and the predictors."""
        outcome = self.parsed.outcome
        own = (Read(str(outcome.column), "level"),) if self.outcome_levels else outcome.reads
        return tuple(dict.fromkeys(own + _reads(self.weight_factors) + self.predictor_reads))

    @cached_property
    def selection_reads(self) -> tuple[Read, ...]:
        """Those of `where`, `since` and `window`."""
        times = [self.time_field, MESSAGE_TIMESTAMP if self.window else None]
        tested = self.condition.reads if self.condition else ()
        return (*tested, *(Read(name, "time") for name in times if name))

    @cached_property
    def _id_reads(self) -> tuple[Read, ...]:
        factors = filter(None, (self.cluster_factor, self.unique_factor))
        return tuple(read for factor in factors for read in id_reads(factor.node))

    @property
    def reads(self) -> tuple[Read, ...]:
        return self.formula_reads + self.selection_reads + self._id_reads

    @cached_property
    def fields(self) -> Fields:
        """Each field read, and whether it is read as text."""
        return fields_of(self.reads)

    @cached_property
    def predictor_fields(self) -> Fields:
        return fields_of(self.predictor_reads)

    @cached_property
    def written_levels(self) -> dict[str, list[str]]:
        """The levels that the settings name, for each field."""
        found = {str(self.parsed.outcome.column): list(self.outcome_levels)}
        for factor in self._factors:
            own = [(factor.column, level) for level in factor.only if factor.column]
            for name, level in (*own, *written_levels(factor.node)):
                found.setdefault(name, []).append(level)
        return found

    @cached_property
    def fields_at_thresholds(self) -> frozenset[str]:
        """Those whose last digit can decide a test, a bound or a level."""
        stepped = _reads(factor for factor in self._factors if factor.has_steps)
        return frozenset([*self.bounds, *(read.name for read in stepped)])

    def to_dict(self) -> dict[str, Any]:
        """Every setting but the anchor, as JSON values that `Model(**settings)` accepts."""
        settings = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "anchor"}
        settings["outcome_levels"] = list(self.outcome_levels)
        settings["categorical"], settings["effects"] = list(self.categorical), list(self.effects)
        settings["level_order"] = {name: list(order) for name, order in self.level_order.items()}
        settings["bounds"] = {
            name: [float(min(max(limit, -1e300), 1e300)) for limit in pair]
            for name, pair in self.bounds.items()
        }
        return settings

    @cached_property
    def fingerprint(self) -> str:
        """Names the state in Redis, so what it covers must never change for existing models."""
        formula = self.parsed
        shaping = [
            formula.outcome.key,
            [[factor.key for factor in term] for term in formula.terms],
            formula.intercept,
            [offset.key for offset in formula.offsets],
            [self.family, self.link, float(self.theta or 0), float(self.power or 0)],
            [self.weights, self.outcome_levels, self.to_dict()["bounds"], self.robust],
            [self.estimator, self.batch_size, self.sample_size],
            self.anchor and self.anchor.to_dict(),
            *filter(None, [self._shaping_if_set()]),
        ]
        return hashlib.sha256(json.dumps(shaping, sort_keys=True).encode()).hexdigest()[:16]

    def _shaping_if_set(self) -> dict[str, Any]:
        panes, cluster = self.panes, self.cluster_factor
        times = {read.name for read in self.reads if read.kind == "time"}
        in_records = bool(times - {MESSAGE_TIMESTAMP})
        zoned = self.timezone != "UTC" and (in_records or panes)
        settings = {
            "where": self.condition and self.condition.key,
            "cluster": cluster and [cluster.key, self.max_clusters],
            "unique": self.unique_factor and [self.unique_factor.key, self.unique_within],
            "time": self.time_field,
            "since": self.earliest,
            "window": panes and [panes.count, panes.step, panes.origin],
            "timezone": self.timezone if zoned else None,
            "time_unit": self.time_unit if in_records else None,
            "date_order": self.date_order if in_records else None,
            "carried": [factor.key for factor in self.parsed.carried] or None,
        }
        return {key: value for key, value in settings.items() if value is not None}
