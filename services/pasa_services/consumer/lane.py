"""One model on one partition: its checkpoint, its claim, and whatever has stopped it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pasa_core.data.prepare import prepare
from pasa_core.errors import PasaError, StateError
from pasa_core.folding.partition import PartitionState
from pasa_core.model import Model
from pasa_services import problems
from pasa_services.consumer.source import TopicInfo
from pasa_services.problems import Problem
from pasa_services.records.decoder import Decoded
from pasa_services.store.checkpoint import Checkpoint, Heartbeat, Place, SkippedRecord
from pasa_services.store.connection import Store
from pasa_services.store.protocol import Claim

log = logging.getLogger(__name__)

LATEST_SKIPPED = 20
# Reading so many offsets takes a few hundredths of a second, which nothing need mind waiting for.
NEAR_OFFSETS = 8192


@dataclass(frozen=True)
class NamedModel:
    name: str
    model: Model


class Lane:
    """A lane with a `problem` folds nothing and writes no state, so nothing is spoiled."""

    def __init__(self, named: NamedModel, partition: int, store: Store, topic: TopicInfo) -> None:
        self.name, self.model, self.partition = named.name, named.model, partition
        self.problem: Problem | None = None
        self._claim = Claim(store, self.model.fingerprint, partition)
        self._folder = store.folder
        self._checkpoint = Checkpoint(
            PartitionState(self.model, partition), Place(topic.name, topic.id, 0, 0)
        )
        self._expired, self._placed, self._catching_up = 0, False, True
        self.saved_offset: int | None = None
        try:
            if stored := self._claim.acquire():
                self._checkpoint = Checkpoint.open(
                    self.model, partition, stored.place, stored.parts
                )
                self.saved_offset = self.next_offset
        except StateError as error:
            self.halt(problems.unreadable(self.model, partition, error))

    @property
    def next_offset(self) -> int:
        return self._checkpoint.place.next_offset

    @property
    def unsaved(self) -> bool:
        return self._placed and self.problem is None and self.saved_offset != self.next_offset

    @property
    def unsaved_offsets(self) -> int:
        """How many offsets it has read beyond its checkpoint."""
        if not self.unsaved:
            return 0
        if self.saved_offset is None:
            return self.next_offset - self._checkpoint.place.first_offset
        return self.next_offset - self.saved_offset

    def halt(self, problem: Problem) -> None:
        if self.problem is None:
            self.problem = problem
            log.error("Model %r, partition %d: %s", self.name, self.partition, problem.message)

    def check_topic(self, topic: TopicInfo) -> None:
        place = self._checkpoint.place
        if place.topic_id != topic.id:
            self.halt(problems.other_topic(self.model, place.topic, topic.name, self._folder))

    def check_offsets(self, low: int, high: int, skip_expired: bool) -> None:
        place = self._checkpoint.place
        if self.problem is not None:
            return
        is_new, self._placed = self.saved_offset is None and not self._placed, True
        if is_new:
            place.first_offset = place.next_offset = low
            if low:
                self._warn(problems.late_start(low))
        elif place.next_offset > high:
            self.halt(problems.truncated(self.model, self.partition, place.next_offset, high))
        elif (gone := low - place.next_offset) > 0 and skip_expired:
            place.lost, place.next_offset = place.lost + gone, low
            self._warn(problems.lost(gone))
        elif gone > 0:
            self._expired = gone
            self.halt(problems.expired(gone))

    def _warn(self, problem: Problem) -> None:
        log.warning("Model %r, partition %d: %s", self.name, self.partition, problem.message)

    def take(self, messages: Sequence[Any], decoded: Decoded) -> None:
        place = self._checkpoint.place
        try:
            prepared = prepare(self.model, decoded.columns, decoded.faults)
            prepared = self._checkpoint.state.take(prepared)
            place.findings = sorted(
                decoded.findings_for(self.model, prepared).union(place.findings)
            )
        except Exception as error:  # The state may be half updated, so it must never be saved.
            if not isinstance(error, PasaError):
                log.exception("Folding failed")
            self.halt(problems.cannot_fold(error))
            return
        for record in np.flatnonzero(prepared.faults)[-LATEST_SKIPPED:].tolist():
            field, reason = prepared.fault(record)
            offset = messages[decoded.origins[record]].offset()
            place.latest_skipped.append(SkippedRecord(offset, field or None, reason))
        del place.latest_skipped[:-LATEST_SKIPPED]
        place.next_offset = messages[decoded.origins[-1]].offset() + 1

    def reach(self, offset: int) -> None:
        self._checkpoint.place.next_offset = max(self.next_offset, offset)

    def save(self) -> None:
        self._claim.write(self._checkpoint.place, self._checkpoint.state.stored_parts())
        self.saved_offset = self.next_offset

    def beat(self, owner: str, end: int | None, waiting: Problem | None) -> None:
        problem = self.problem or waiting
        lag = None if end is None else max(0, end - (self.saved_offset or 0))
        kind, message = problem or (None, None)
        self._catching_up &= lag is None or lag > NEAR_OFFSETS
        catching_up = self._catching_up and lag is not None and self.problem is None
        self._claim.beat(Heartbeat(owner, lag, kind, message, self._expired, catching_up))

    def release(self) -> None:
        self._claim.release()
