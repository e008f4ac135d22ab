"""A model's settings, checked once, and the fingerprint of those that shape its state."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Protocol, cast, runtime_checkable

from pasa_core.errors import ModelError, suggest
from pasa_core.families import FAMILIES, FAMILY_LINKS, Family, make_family
from pasa_core.formula import Factor, Formula, parse_formula
from pasa_core.limits import MAX_ROWS_HELD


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


def check_count(key: str, value: object, least: int, most: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= most:
        raise _refuse(key, value, f"Give a whole number from {least:,} to {most:,}.")


def check_share(key: str, value: Any, example: float) -> None:
    if not _is_number(value) or not 0 < value < 1:
        raise _refuse(key, value, f"Give a number between 0 and 1, such as {example}.")


@dataclass(frozen=True)
class Model:
    """What to fit. The fields are the keys of models.toml: see docs/models.md."""

    # Placeholders, until these are settings.
    cluster, max_clusters, timezone, panes = cast(Any, (None, 1024, "UTC", None))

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

    def __post_init__(self) -> None:
        if not isinstance(self.formula, str):
            raise _refuse("formula", self.formula, "Give text such as 'y ~ x + C(group)'.")
        for key in ("outcome_levels", "categorical"):
            if not _is_names(getattr(self, key)):
                raise _refuse(key, getattr(self, key), "Give a list of names.")
            object.__setattr__(self, key, tuple(getattr(self, key)))
        self._check_family()
        self._check_level_order()
        self._check_columns()
        self._check_method()

    def _check_family(self) -> None:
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
            raise _refuse("theta", theta, "negative_binomial needs a positive theta, such as 2.")
        power: Any = self.power
        if self.family == "tweedie" and not (_is_number(power) and (power == 0 or 1 <= power <= 5)):
            raise _refuse("power", power, "tweedie needs a power of 0 or 1 to 5, such as 1.5.")
        if self.binary and self.link == "identity" and self.parsed.offsets:
            raise _refuse("link", self.link, "With an offset, use logit, probit, cloglog or log.")

    def _check_level_order(self) -> None:
        orders = self.level_order
        if not (isinstance(orders, Mapping) and all(map(_is_names, orders.values()))):
            raise _refuse("level_order", orders, 'Give a table such as { size = ["S", "M", "L"] }.')

    def _check_columns(self) -> None:
        if self.weights is not None and not (isinstance(self.weights, str) and self.weights):
            raise ModelError("weights takes the name of a column. Add the weights to the data.")
        if self.outcome_levels and not (
            self.binary
            and self.parsed.outcome.column
            and len(set(self.outcome_levels)) == len(self.outcome_levels) == 2
        ):
            wanted = "Give the two values of a binomial outcome column, failure first."
            raise _refuse("outcome_levels", self.outcome_levels, wanted)
        if not isinstance(self.bounds, Mapping):
            raise _refuse("bounds", self.bounds, "Give a table such as { hour = [0, 23] }.")
        numeric = [name for name, as_text in self.fields if not as_text]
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
        return parse_formula(self.formula, tuple(self.categorical))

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
        unused = self.estimator == "paper" or (self.distribution.linear and not self.robust)
        return 0 if unused else self.sample_size

    @cached_property
    def fields(self) -> tuple[tuple[str, bool], ...]:
        """Each column read, and whether it is read as text."""
        formula = self.parsed
        outcome = formula.outcome.fields
        if self.outcome_levels:
            outcome = [(outcome[0][0], True)]
        weights = [(self.weights, False)] if self.weights else []
        return tuple(dict.fromkeys([*outcome, *weights, *self.predictor_fields]))

    @cached_property
    def predictor_fields(self) -> tuple[tuple[str, bool], ...]:
        factors: tuple[Factor, ...] = self.parsed.factors + self.parsed.offsets
        return tuple(dict.fromkeys(pair for factor in factors for pair in factor.fields))

    def to_dict(self) -> dict[str, Any]:
        """Every setting but the anchor, as JSON values that `Model(**settings)` accepts."""
        settings = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "anchor"}
        settings["outcome_levels"] = list(self.outcome_levels)
        settings["categorical"] = list(self.categorical)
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
        ]
        return hashlib.sha256(json.dumps(shaping, sort_keys=True).encode()).hexdigest()[:16]
