"""What the aggregator last knew of a model, and the JSON that the routes make of it."""

import time
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import msgspec

from pasa_core.data.reasons import REASONS
from pasa_core.formula.cautions import about_format_1
from pasa_core.reporting.path import PathPoint, references_of
from pasa_core.reporting.wander import HistoryPoint, Wander, about_wander, find_wander
from pasa_core.reporting.warnings import listed
from pasa_core.results.parts import BlockEstimate
from pasa_core.results.result import Result
from pasa_core.results.text import moment
from pasa_core.windows.end import CLOCK_SKEW
from pasa_services.problems import Problem
from pasa_services.records.findings import warnings_about
from pasa_services.store.checkpoint import Heartbeat, Place

_LATEST_SKIPPED = 50
_DISAGREEMENT = 1e-4  # The test is looked at every second, so the bar is high.


@dataclass(frozen=True)
class PartitionView:
    number: int
    n: int
    skipped: dict[str, int]
    place: Place | None
    written: float | None
    heartbeat: Heartbeat | None
    problems: list[Problem]
    own: BlockEstimate | None

    @property
    def age(self) -> float | None:
        return None if self.written is None else max(0.0, time.time() - self.written)

    @property
    def lag(self) -> int | None:
        return self.heartbeat.lag if self.heartbeat else None

    @property
    def catching_up(self) -> bool:
        return self.heartbeat is not None and self.heartbeat.catching_up

    @property
    def lost(self) -> int:
        passed_over = self.place.lost if self.place else 0
        return passed_over + (self.heartbeat.expired if self.heartbeat else 0)

    def to_dict(self) -> dict[str, Any]:
        return {
            "partition": self.number,
            "owner": self.heartbeat and self.heartbeat.owner,
            "n": self.n,
            "skipped": self.skipped,
            "first_offset": self.place and self.place.first_offset,
            "next_offset": self.place and self.place.next_offset,
            "lag": self.lag,
            "catching_up": self.catching_up,
            "lost_offsets": self.lost,
            "checkpoint_age": self.age,
            "problems": [problem._asdict() for problem in self.problems],
            "estimate": self.own and {"n": self.own.n, "coefficients": self.own.coefficients},
        }


@dataclass(frozen=True)
class Combined:
    """A result, whose JSON is made once however often it is asked for."""

    result: Result
    at: float | None = None
    seconds: float = 0.0

    @cached_property
    def brief(self) -> dict[str, Any]:
        return self.result.to_dict(brief=True)

    @cached_property
    def matrices(self) -> dict[str, msgspec.Raw]:
        whole = self.result.to_dict()
        return {k: msgspec.Raw(msgspec.json.encode(whole[k])) for k in whole if k not in self.brief}


@dataclass(frozen=True)
class Snapshot:
    """`problems` are the services' own. `outage` says why the rest may be out of date."""

    name: str
    combined: Combined
    partitions: list[PartitionView] = field(default_factory=list)
    history: list[HistoryPoint] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    outage: str | None = None
    topic_warnings: list[str] = field(default_factory=list)

    @cached_property
    def progress(self) -> dict[str, Any] | None:
        """In offsets, while some partition has yet to come near its end."""
        if not any(view.catching_up for view in self.partitions):
            return None
        places = [view.place for view in self.partitions if view.place]
        read = sum(place.next_offset - place.first_offset for place in places)
        total = read + sum(view.lag or 0 for view in self.partitions)
        return {"read": read, "total": total, "share": read / max(total, 1)}

    @property
    def held_up(self) -> bool:
        """Whether some problem keeps new records from reaching the result."""
        of_partitions = [problem for view in self.partitions for problem in view.problems]
        return any(problem.holds_up for problem in [*self.problems, *of_partitions])

    @cached_property
    def partition_warnings(self) -> list[str]:
        having = defaultdict(list)
        for view in self.partitions:
            for problem in view.problems:
                having[problem.message].append(str(view.number))
        return [
            f"Partition{'s' * (len(ks) > 1)} {listed(ks)}: {text}" for text, ks in having.items()
        ]

    @cached_property
    def wander(self) -> Wander | None:
        return find_wander(self.combined.result, self.history)

    @property
    def window_age(self) -> float | None:
        """The seconds since the window's end, which grow while the topic is silent."""
        window = self.combined.result.window
        return None if window is None else max(0.0, time.time() - window.end)

    @property
    def window_is_stale(self) -> bool:
        """Whether the window ended over two steps ago, and no backlog is still moving it on."""
        panes, age = self.combined.result.model.panes, self.window_age
        if panes is None or age is None or self.progress is not None:
            return False
        return age > max(2 * panes.step, CLOCK_SKEW)

    def _about_the_window(self) -> list[str]:
        result, found = self.combined.result, []
        if result.window is None:
            return []
        if self.window_is_stale:
            end = moment(result.window.end, result.model.timezone)
            found.append(
                f"The window is stale: it ended at {end}, so the result does not describe the "
                "present. That is expected in a replay of old data. Otherwise check that records "
                "are arriving, and that their clocks are right."
            )
        lately = [p for p in self.history if p.references and (p.end or 0) > result.window.start]
        if result.coefficients and any(p.references != references_of(result) for p in lately):
            found.append(
                "A reference level has changed, as levels left the window or entered it. The "
                "coefficients that depend on it have a new meaning, and their paths start again. "
                "Pin a level that is always present, as in C(g, ref='b')."
            )
        return found

    @cached_property
    def warnings(self) -> list[str]:
        found = [f"This result is stale. {self.outage}"] if self.outage else []
        found += [problem.message for problem in self.problems]
        return found + self.partition_warnings + self.result_warnings

    @cached_property
    def result_warnings(self) -> list[str]:
        """Those about the estimate and its records, as against the services that run it."""
        result = self.combined.result
        places = [view.place for view in self.partitions if view.place]
        findings = {finding for place in places for finding in place.findings}
        found = self.topic_warnings + result.warnings + self._about_the_window()
        migrated = any(place.migrated for place in places)
        began_before_format_3 = any(place.began_before_format_3 for place in places)
        found += warnings_about(findings, migrated, began_before_format_3)
        found += about_wander(result, self.wander)
        found += about_format_1(result.model.parsed) if migrated else []
        if result.agreement and result.agreement.p_value < _DISAGREEMENT:
            found.append(
                "The partitions disagree about the coefficients, so one model may not suit them "
                "all. The estimate is still the fit to all records together. Compare the "
                "partitions' own estimates, and consider terms for whatever they are keyed by."
            )
        return found

    def overview(self) -> dict[str, Any]:
        result = self.combined.result
        return {
            "name": self.name,
            "fingerprint": result.model.fingerprint,
            **{key: self.combined.brief[key] for key in ("formula", "family", "link", "n")},
            "stale": self.outage is not None,
            "held_up": self.held_up,
            "updated_at": self.combined.at,
            "window_age": self.window_age,
            "window_stale": self.window_is_stale,
            "wander": self.wander and self.wander._asdict(),
            "catching_up": self.progress,
            "problems": [problem._asdict() for problem in self.problems],
            "warnings": self.warnings,
        }

    def model_json(self, brief: bool) -> dict[str, Any]:
        combined = self.combined
        content = {**combined.brief, **self.overview(), "inputs": _inputs(combined.result)}
        return content if brief else content | combined.matrices

    def partitions_json(self) -> dict[str, Any]:
        return {
            "stale": self.outage is not None,
            "agreement": self.combined.result.agreement,
            "partitions": [view.to_dict() for view in self.partitions],
        }

    def history_json(self, term: str | None) -> dict[str, Any]:
        if term is None:
            return {"points": [PathPoint(p.n, p.time, p.coefficients, p.end) for p in self.history]}
        having = [(p, {term: p.coefficients[term]}) for p in self.history if term in p.coefficients]
        return {"points": [PathPoint(p.n, p.time, bands, p.end) for p, bands in having]}

    def skipped_json(self) -> dict[str, Any]:
        counts = self.combined.result.skipped
        # Offsets of different partitions do not compare, so each gives its newest in turn.
        ranked = sorted(
            (age, view.number, record.offset, record.field or "", record.reason)
            for view in self.partitions
            for age, record in enumerate(view.place.latest_skipped[::-1] if view.place else [])
        )
        return {
            "counts": counts,
            "reasons": {reason: REASONS.get(reason, "") for reason in counts},
            "latest": [
                {"partition": k, "offset": offset, "field": name or None, "reason": reason}
                for _, k, offset, name, reason in ranked[:_LATEST_SKIPPED]
            ],
        }


def _inputs(result: Result) -> list[dict[str, Any]]:
    """The fields that a prediction needs, with the levels of those that are factors."""
    levels: dict[str | None, list[str]] = {}
    if result.coefficients:
        columns = (factor.column for factor in result.model.parsed.categorical)
        levels = dict(zip(columns, result.predictor.levels, strict=True))
    as_text = dict(sorted(result.model.predictor_fields, key=lambda pair: pair[1]))
    kinds = {name: "level" if text else "number" for name, text in as_text.items()}
    kinds |= {read.name: "time" for read in result.model.predictor_reads if read.kind == "time"}
    return [
        {"field": name, "kind": kinds[name], "levels": levels.get(name)}
        for name in dict(result.model.predictor_fields)
    ]
