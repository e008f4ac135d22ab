"""A model's settings, what follows from them, and the fingerprint of those that shape state."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from pasa_core.basics.message_fields import MESSAGE_TIMESTAMP, of_message, shown
from pasa_core.errors import FormulaError, ModelError
from pasa_core.formula import Factor, Formula, parse_formula
from pasa_core.formula.cautions import (
    about_cluster,
    about_constant_tests,
    about_dates_as_text,
    about_outcome,
    about_unquoted_dates,
)
from pasa_core.formula.expressions import FieldRead, local_time_fields, written_levels
from pasa_core.formula.factors import FieldKinds, fields_of
from pasa_core.formula.settings import (
    cluster_in,
    condition_in,
    field_in,
    id_reads,
    unique_in,
    weight_in,
)
from pasa_core.formula.variables import with_slope_fields
from pasa_core.glm.families import FAMILIES, Family, make_family
from pasa_core.model.checks import Anchor, check_settings
from pasa_core.times.clock import ModelClock
from pasa_core.times.panes import Panes
from pasa_core.times.spellings import read_one


def _reads(factors: Iterable[Factor]) -> tuple[FieldRead, ...]:
    return tuple(dict.fromkeys(read for factor in factors for read in factor.reads))


def _parsed(key: str, text: str | None, parse: Callable[[str], Factor]) -> Factor | None:
    try:
        return None if text is None else parse(text)
    except FormulaError as error:
        raise ModelError(f"{key}: {error}") from error


@dataclass(frozen=True)
class Model:
    """What to fit. The fields are the keys of models.toml: see docs/reference/models.md."""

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
        check_settings(self)

    def __deepcopy__(self, memo: object) -> "Model":
        """A model never changes, so the copies of a state share it."""
        return self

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

    @cached_property
    def parsed(self) -> Formula:
        return with_slope_fields(parse_formula(self.formula, tuple(self.categorical)), self.effects)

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
        plain = self.distribution.linear and not (self.robust or self.parsed.slope_fields)
        unused = self.estimator == "paper" or plain
        return 0 if unused else self.sample_size

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """What `fit` refuses. A stream that may be running already gets it as warnings."""
        found = list(about_outcome(self.parsed))
        if self.cluster_factor:
            found += about_cluster(self.cluster_factor.node)
        for factor in self.every_factor:
            found += about_unquoted_dates(factor.node)
            found += about_constant_tests(factor.node)
        return tuple(dict.fromkeys(found))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What every result of this model warns of: the `cautions`, and what no fit refuses."""
        found = [text for factor in self.every_factor for text in about_dates_as_text(factor.node)]
        return tuple(dict.fromkeys([*self.cautions, *found]))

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
    def clock(self) -> ModelClock:
        return ModelClock(self.timezone, self.time_unit, self.date_order)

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
    def local_time_fields(self) -> tuple[str, ...]:
        """The fields whose days, hours, tests or panes depend on `timezone`."""
        names = [name for factor in self.every_factor for name in local_time_fields(factor.node)]
        has_local_start = self.since is not None and read_one(self.since).is_local
        if self.time_field and (self.window or has_local_start):
            names.append(self.time_field)
        return tuple(dict.fromkeys(names))

    @cached_property
    def every_factor(self) -> list[Factor]:
        others = [self.condition, self.cluster_factor, self.unique_factor, *self.weight_factors]
        return [*self.parsed.every_factor, *(factor for factor in others if factor)]

    @cached_property
    def predictor_reads(self) -> tuple[FieldRead, ...]:
        return _reads(self.parsed.factors + self.parsed.offsets)

    @cached_property
    def formula_reads(self) -> tuple[FieldRead, ...]:
        """Those of the outcome, the weights and the predictors."""
        outcome = self.parsed.outcome
        own = (FieldRead(str(outcome.column), "level"),) if self.outcome_levels else outcome.reads
        return tuple(dict.fromkeys(own + _reads(self.weight_factors) + self.predictor_reads))

    @cached_property
    def selection_reads(self) -> tuple[FieldRead, ...]:
        """Those of `where`, `since` and `window`."""
        times = [self.time_field, MESSAGE_TIMESTAMP if self.window else None]
        tested = self.condition.reads if self.condition else ()
        return (*tested, *(FieldRead(name, "time") for name in times if name))

    @cached_property
    def _id_reads(self) -> tuple[FieldRead, ...]:
        factors = filter(None, (self.cluster_factor, self.unique_factor))
        return tuple(read for factor in factors for read in id_reads(factor.node))

    @property
    def reads(self) -> tuple[FieldRead, ...]:
        return self.formula_reads + self.selection_reads + self._id_reads

    @cached_property
    def fields(self) -> FieldKinds:
        """Each field read, and whether it is read as text."""
        return fields_of(self.reads)

    @cached_property
    def predictor_fields(self) -> FieldKinds:
        return fields_of(self.predictor_reads)

    @cached_property
    def written_levels(self) -> dict[str, list[str]]:
        """The levels that the settings name, for each field."""
        found = {str(self.parsed.outcome.column): list(self.outcome_levels)}
        for factor in self.every_factor:
            own = [(factor.column, level) for level in factor.only if factor.column]
            for name, level in (*own, *written_levels(factor.node)):
                found.setdefault(name, []).append(level)
        return found

    @cached_property
    def fields_at_thresholds(self) -> frozenset[str]:
        """Those whose last digit can decide a test, a bound or a level."""
        stepped = _reads(factor for factor in self.every_factor if factor.has_steps)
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
            "carried": [factor.key for factor in self.parsed.slope_fields] or None,
        }
        return {key: value for key, value in settings.items() if value is not None}
