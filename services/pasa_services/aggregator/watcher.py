"""Keep one model's snapshot current: combine again whenever a checkpoint has changed."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from pasa_core.errors import PasaError, StateError
from pasa_core.folding.partition import PartitionState
from pasa_core.model import Model
from pasa_core.numerics.objective import Mapper
from pasa_core.reporting.report import (
    combine_states,
    earlier_window,
    own_estimate,
    without_estimate,
)
from pasa_core.results.parts import BlockEstimate
from pasa_core.results.result import Result
from pasa_services import logs, problems
from pasa_services.aggregator.finished_panes import FinishedPanes
from pasa_services.aggregator.snapshot import Combined, PartitionView, Snapshot
from pasa_services.errors import UnavailableError
from pasa_services.problems import Problem
from pasa_services.store.checkpoint import Checkpoint
from pasa_services.store.connection import Store
from pasa_services.store.history import History
from pasa_services.store.protocol import CheckpointReader
from pasa_services.store.status import (
    PartitionStatus,
    check_writable,
    read_consumer_problem,
    read_statuses,
)
from pasa_services.store.topic_notes import read_topic_notes

log = logging.getLogger(__name__)

_PAUSE = 0.2
_PAUSE_AFTER_A_FAULT = 5.0
_OWN_ESTIMATES_SECONDS = 0.15  # a round's budget for partitions' own estimates
_WINDOWS_SECONDS = 0.5  # and for the windows that have finished
_PROBE_SECONDS = 2.0  # between trial writes, while a partition has no consumer

# Gives the problems of a consumer in the aggregator's own process, without going through the store.
LocalProblems = Callable[[], list[Problem]]


@dataclass(frozen=True)
class _Loaded:
    reader: CheckpointReader
    revision: bytes
    checkpoint: Checkpoint | None
    problem: Problem | None


@dataclass(frozen=True)
class _Own:
    estimate: BlockEstimate
    basis: object
    at: float


class Watcher:
    """Only its own thread changes it. Readers take `snapshot`, which is replaced whole."""

    def __init__(
        self,
        name: str,
        model: Model,
        store: Store,
        mapper: Mapper = map,
        local_problems: LocalProblems | None = None,
    ) -> None:
        self._model, self._store, self._mapper = model, store, mapper
        self._local_problems = local_problems
        self._history = History(store, model)
        self._finished = FinishedPanes(model.panes.count) if model.panes else None
        self._loaded: dict[int, _Loaded] = {}
        self._own: dict[int, _Own] = {}
        self._combined_from: tuple[dict[int, bytes], int | None] | None = None
        nothing = Combined(combine_states(model, []))
        self.snapshot = Snapshot(
            name, nothing, outage=f"{store.backend.name} has not been read yet."
        )
        self.has_read = False
        self.has_tried = False  # to read the store, whatever came of it
        self.file_problem: Problem | None = (
            None  # what is wrong with the models file, set from outside
        )
        self._trouble: Problem | None = None
        self._refused_write: Problem | None = None
        self._probe_due = 0.0
        self._topic_warnings: list[str] = []

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            pause = _PAUSE
            try:
                self.refresh()
            except UnavailableError as error:
                logs.warn_now_and_then(log, str(error))
                down = f"{self._store.backend.name} is unavailable. The aggregator's log says why."
                self.snapshot = replace(self.snapshot, outage=down)
            except Exception:
                log.exception("Refreshing %r failed", self.snapshot.name)
                self.snapshot = replace(self.snapshot, outage="Combining failed: see the log.")
                pause = _PAUSE_AFTER_A_FAULT
            self.has_tried = True
            stop.wait(pause)

    def refresh(self) -> None:
        started = time.monotonic()
        self._history.load()
        statuses = read_statuses(self._store, self._model.fingerprint)
        self._trouble = self._find_trouble(statuses)
        self._load(statuses)
        self._topic_warnings = self._about_the_topic()
        combined = self.snapshot.combined
        revisions = {k: loaded.revision for k, loaded in self._loaded.items()}
        # As time passes, records that were dated in the future can enter a window.
        present = self._model.panes.at(time.time()) if self._model.panes else None
        if (revisions, present) != self._combined_from:
            result = self._combine()
            combined = Combined(result, time.time(), time.monotonic() - started)
            self._remember(result, statuses)
        self._publish(combined, statuses)
        # Only now, so that after an error the next refresh does not take the old result as current.
        self._combined_from = (revisions, present)
        if combined.result.coefficients and self._update_own_estimates(combined.result):
            self._publish(combined, statuses)

    def _find_trouble(self, statuses: dict[int, PartitionStatus]) -> Problem | None:
        """What ails the consumers. They cannot say so through a store that refuses writes."""
        reported = read_consumer_problem(self._store, self._model.fingerprint)
        if self._local_problems:
            of_store = (each for each in self._local_problems() if each.kind == problems.STORE)
            return next(of_store, reported)
        silent = [k for k, status in statuses.items() if status.heartbeat is None]
        if reported or not silent:
            return reported
        if time.monotonic() >= self._probe_due:
            self._probe_due = time.monotonic() + _PROBE_SECONDS
            self._refused_write = self._try_a_write(silent[0])
        return self._refused_write

    def _try_a_write(self, partition: int) -> Problem | None:
        try:
            check_writable(self._store, self._model.fingerprint, partition)
        except UnavailableError as error:
            return problems.store_refuses_writes(error)
        return None

    def _load(self, statuses: dict[int, PartitionStatus]) -> None:
        present = {k: status for k, status in statuses.items() if status.revision is not None}
        self._loaded = {k: loaded for k, loaded in self._loaded.items() if k in present}
        for k, status in present.items():
            known = self._loaded.get(k)
            if known and known.revision == status.revision:
                continue
            reader = (
                known.reader if known else CheckpointReader(self._store, self._model.fingerprint, k)
            )
            try:
                if stored := reader.read():
                    earlier = known.checkpoint.state if known and known.checkpoint else None
                    place, parts = stored.place, stored.parts
                    checkpoint = Checkpoint.open(self._model, k, place, parts, earlier)
                    self._loaded[k] = _Loaded(reader, reader.revision, checkpoint, None)
            except StateError as error:
                problem = problems.unreadable(self._model, k, error)
                self._loaded[k] = _Loaded(reader, reader.revision, None, problem)

    def _about_the_topic(self) -> list[str]:
        checkpoints = (loaded.checkpoint for loaded in self._loaded.values())
        topic_id = next((each.place.topic_id for each in checkpoints if each), None)
        if topic_id is None:
            return []
        notes = read_topic_notes(self._store, self._model.fingerprint, topic_id)
        return notes.warnings(self._model)

    @property
    def _states(self) -> list[PartitionState]:
        return [e.checkpoint.state for _, e in sorted(self._loaded.items()) if e.checkpoint]

    def _combine(self) -> Result:
        model, states = self._model, self._states
        try:
            result = combine_states(model, states, self._mapper)
        except PasaError as error:
            return without_estimate(model, states, str(error))
        if result.n < len(result.coefficients):
            few = (
                f"Too little data: {result.n} records for {len(result.coefficients)} coefficients."
            )
            return without_estimate(model, states, few)
        return result

    def _remember(self, result: Result, statuses: dict[int, PartitionStatus]) -> None:
        try:
            if self._finished is None:
                self._history.add(result, {state.partition: state.n for state in self._states})
            elif self._model.panes and result.window:
                open_pane = self._model.panes.at(result.window.end) - 1
                self._remember_windows(self._finished, open_pane, statuses)
        except UnavailableError as error:  # A full or read-only Redis can still be read.
            logs.warn_now_and_then(log, f"The history is not being saved. {error}")

    def _remember_windows(
        self, finished: FinishedPanes, open_pane: int, statuses: dict[int, PartitionStatus]
    ) -> None:
        """The newest first, within a budget, so a fast replay leaves gaps."""
        deadline = time.monotonic() + _WINDOWS_SECONDS
        behind = [k for k, status in statuses.items() if status.heartbeat and status.heartbeat.lag]
        for panes, states in finished.due(self._states, open_pane, behind):
            if result := earlier_window(self._model, states, panes, self._mapper):
                self._history.add(result, {})
            if time.monotonic() > deadline:
                break

    def _update_own_estimates(self, overall: Result) -> bool:
        """The oldest first, within a budget, so that they never hold the main result up."""
        states, deadline = self._states, time.monotonic() + _OWN_ESTIMATES_SECONDS
        levels = overall.predictor.levels
        bases = {b.partition: (self._loaded[b.partition].revision, levels) for b in states}
        self._own = {k: own for k, own in self._own.items() if k in bases}
        fresh = {k for k, own in self._own.items() if own.basis == bases[k]}
        ages = {k: own.at for k, own in self._own.items()}
        due = sorted(
            (b for b in states if b.partition not in fresh),
            key=lambda b: ages.get(b.partition, 0.0),
        )
        for state in due:
            estimate = own_estimate(overall, state)
            self._own[state.partition] = _Own(estimate, bases[state.partition], time.monotonic())
            if time.monotonic() > deadline:
                break
        return bool(due)

    def _publish(self, combined: Combined, statuses: dict[int, PartitionStatus]) -> None:
        views = [self._view(k, status) for k, status in statuses.items()]
        name, history = self.snapshot.name, self._history.up_to(combined.result)
        troubles = _distinct([self._trouble, self.file_problem])
        self.snapshot = Snapshot(
            name, combined, views, history, troubles, topic_warnings=self._topic_warnings
        )
        self.has_read = True
        for warning in self.snapshot.partition_warnings:
            logs.warn_now_and_then(log, f"Model {name!r}. {warning}")

    def _view(self, k: int, status: PartitionStatus) -> PartitionView:
        loaded, beat, own = self._loaded.get(k), status.heartbeat, self._own.get(k)
        found = [problems.NO_CHECKPOINT if loaded is None else loaded.problem]
        if beat is None:
            absent = problems.NO_CONSUMER if loaded else problems.NO_CHECKPOINT
            has_a_consumer = self._trouble or self._local_problems
            found.append(absent if has_a_consumer else problems.unattended(absent))
        elif beat.problem:
            found.append(Problem(beat.problem, beat.message or ""))
        if loaded is None or loaded.checkpoint is None:
            return PartitionView(k, 0, {}, None, status.written, beat, self._worded(found), None)
        state, place = loaded.checkpoint.state, loaded.checkpoint.place
        found.append(problems.late_start(place.first_offset) if place.first_offset else None)
        found.append(problems.lost(place.lost) if place.lost else None)
        return PartitionView(
            k,
            state.n,
            dict(state.skipped),
            place,
            status.written,
            beat,
            self._worded(found),
            own.estimate if own else None,
        )

    def _worded(self, found: list[Problem | None]) -> list[Problem]:
        """A partition's problems, each once, with remedies that suit the store."""
        if folder := self._store.folder:
            return [problems.in_folder(problem, folder) for problem in _distinct(found)]
        return _distinct(found)


def _distinct(found: list[Problem | None]) -> list[Problem]:
    return list({problem.kind: problem for problem in found if problem}.values())
