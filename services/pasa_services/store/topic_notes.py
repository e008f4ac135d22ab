"""What consumers have seen of a topic that a model's result must go on warning of.

The notes are fields of the model's index, so they outlast restarts and travel with exports. They
are no part of a checkpoint, which depends on the records alone. Each field's name has the topic's
id, so a note never applies to another topic, or to one that was made anew.
"""

from contextlib import suppress
from dataclasses import dataclass

from pasa_core.model import Model
from pasa_services import problems
from pasa_services.errors import UnavailableError
from pasa_services.store.connection import Store

_COMPACTED = "compacted."  # and the topic's id
_COUNT = "partitions."  # and the id, a dot, and a number of partitions that the topic has had


@dataclass(frozen=True)
class TopicNotes:
    """Whether a topic has ever been compacted, and each number of partitions that it has had."""

    compacted: bool
    partition_counts: frozenset[int]

    def warnings(self, model: Model) -> list[str]:
        warnings = []
        if self.compacted:
            warnings.append(problems.COMPACTED)
        counts = self.partition_counts
        if model.unique and len(counts) > 1:
            warnings.append(problems.partitions_added(model, min(counts), max(counts)))
        return warnings


def read_topic_notes(store: Store, fingerprint: str, topic_id: str) -> TopicNotes:
    about, _ = store.index(fingerprint)
    return _notes_in(about, topic_id)


def note_topic(
    store: Store, model: Model, topic_id: str, partitions: int, compacted: bool
) -> TopicNotes:
    """Add how the topic stands now to a model's notes, and return them all.

    Fields are only ever added, so consumers that write at the same time lose nothing.
    """
    about, announced = store.index(model.fingerprint)
    previous = _notes_in(about, topic_id)
    counts = {partitions, *previous.partition_counts}
    if announced and not any(name.startswith(_COUNT) for name in about):
        counts.add(max(announced) + 1)  # An earlier release kept no notes, but listed these.
    if model.unique and not previous.partition_counts:
        counts |= _counts_seen_by_other_models(store, topic_id)
    notes = TopicNotes(compacted or previous.compacted, frozenset(counts))
    if notes != previous:
        fields = {f"{_COUNT}{topic_id}.{count}": "" for count in counts}
        if notes.compacted:
            fields[_COMPACTED + topic_id] = ""
        store.announce(model.fingerprint, fields, [])
    return notes


def _notes_in(about: dict[str, str], topic_id: str) -> TopicNotes:
    prefix = f"{_COUNT}{topic_id}."
    counts = (name.removeprefix(prefix) for name in about if name.startswith(prefix))
    return TopicNotes(
        compacted=_COMPACTED + topic_id in about,
        partition_counts=frozenset(int(count) for count in counts if count.isdecimal()),
    )


def _counts_seen_by_other_models(store: Store, topic_id: str) -> set[int]:
    """The numbers of partitions that the notes of all models have for this topic.

    A new or edited model reads from the topic's beginning, and meets the same moved keys.
    """
    counts: set[int] = set()
    with suppress(UnavailableError):  # A consumer's login need not have the right to list keys.
        for fingerprint in store.stored_partitions():
            counts |= read_topic_notes(store, fingerprint, topic_id).partition_counts
    return counts
