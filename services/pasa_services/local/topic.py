"""`pasa fit --kafka`: a topic as it stands, in as many passes as a file would take."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from pasa_core.data.prepare import Prepared, prepare
from pasa_core.errors import DataError, FormulaError
from pasa_core.fitting.dealer import Chunk, without_copies
from pasa_core.fitting.passes import Passes, Progress
from pasa_core.fitting.source import LocalSource, timeline_of
from pasa_core.fitting.workers import start_workers
from pasa_core.model import Model
from pasa_core.model.checks import check_count
from pasa_core.results.result import Result
from pasa_core.windows.timeline import Timeline
from pasa_services import problems
from pasa_services.consumer.fetcher import KafkaFetcher
from pasa_services.kafka_settings import KafkaSettings
from pasa_services.local.advice import advice, first_records
from pasa_services.local.snapshot import TopicSnapshot
from pasa_services.records.decoder import Decoder
from pasa_services.records.findings import Finding, warnings_about
from pasa_services.records.registry import Registry


class _TopicReader:
    """Records are read as a consumer reads them, one partition after another."""

    def __init__(
        self, model: Model, topic: TopicSnapshot, registry: Registry | None, progress: Progress
    ) -> None:
        self._model = model
        self._topic = topic
        self._progress = progress
        self._decoder = Decoder((name for name, _ in model.fields), registry, blocking=True)
        self.findings: set[Finding] = set()
        self.found_rows = False

    def chunks(self, number: int) -> Iterator[Chunk]:
        for partition in self.partitions(number):
            yield from partition

    def partitions(self, number: int) -> Iterator[Iterator[Chunk]]:
        """The chunks of each partition, for the pass of this number."""
        for partition in range(len(self._topic.spans)):
            yield self._chunks_of(partition, number)
        self._topic.check_unchanged()

    def _chunks_of(self, partition: int, number: int) -> Iterator[Chunk]:
        spans = self._topic.spans
        read_before = sum(map(len, spans[:partition]))
        total = sum(map(len, spans))
        once = without_copies(self._model)
        for messages in self._topic.batches(partition):
            for decoded in self._decoder.decode(messages):
                prepared = prepare(self._model, decoded.columns, decoded.faults)
                self.findings |= decoded.findings_for(self._model, prepared)
                self.found_rows |= len(prepared.rows) > 0
                yield once(partial(_itself, prepared))
            read = read_before + messages[-1].offset() + 1 - spans[partition].start
            self._progress(f"pass {number}", read / total)


@dataclass(frozen=True)
class _TopicSource(LocalSource):
    """It keeps the partitions' timelines apart, so that it chooses the window as a stream would."""

    reader: _TopicReader

    def timelines(self) -> list[Timeline]:
        return [timeline_of(chunks, self.workers) for chunks in self.reader.partitions(0)]


def _itself(prepared: Prepared) -> Prepared:
    return prepared


def _about_transactions(snapshot: TopicSnapshot) -> list[str]:
    return [
        f"The fit lacks the last {offsets:,} offsets of partition {partition}. "
        + problems.open_transaction(snapshot.spans[partition].stop).message
        for partition, offsets in snapshot.held_back().items()
    ]


class KafkaTopic:
    """A topic that is read without a consumer group."""

    def __init__(self, broker: KafkaSettings, registry_url: str | None) -> None:
        self.broker = broker
        self._registry_config = broker.registry(registry_url)

    def registry(self) -> Registry | None:
        """One for each thread."""
        return Registry(self._registry_config, self.broker.topic) if self._registry_config else None

    def advise(self, model: Model) -> str:
        """What to write, where the model fits none of the first records."""
        with closing(KafkaFetcher(self.broker)) as fetcher:
            return advice(model, first_records(TopicSnapshot(fetcher), self.registry()))

    def fit(
        self, model: Model, progress: Progress, *, blocks: int, passes: int | None, by_block: bool
    ) -> Result:
        check_count("blocks", blocks, 1, 100_000)
        model.check_constants()
        for caution in model.cautions:
            raise FormulaError(caution)
        with closing(KafkaFetcher(self.broker)) as fetcher, start_workers(blocks) as workers:
            snapshot = TopicSnapshot(fetcher)
            if not any(spans := snapshot.spans):
                empty = f"The topic {self.broker.topic} holds no records. Check --topic."
                raise DataError(" ".join(_about_transactions(snapshot)) or empty)
            reader = _TopicReader(model, snapshot, self.registry(), progress)
            try:
                source = _TopicSource(reader.chunks, workers, blocks, reader)
                result = Passes(source, workers, passes, by_block).fit(model)
            except DataError as error:
                if reader.found_rows:
                    raise
                raise DataError(f"{error} {self.advise(model)}") from error
            about_transactions = _about_transactions(snapshot)
        warnings = (
            about_transactions + result.warnings + warnings_about(reader.findings, migrated=False)
        )
        if snapshot.compacted:
            warnings.insert(0, problems.COMPACTED)
        if expired := sum(span.start for span in spans):
            warnings.append(f"The fit lacks the topic's first {expired:,} offsets, which expired.")
        notes = [f"Read {sum(map(len, spans)):,} offsets in {len(spans)} partitions."]
        return replace(result, notes=notes, warnings=warnings)
