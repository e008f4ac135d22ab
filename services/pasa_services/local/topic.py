"""`pasa fit --kafka`: a topic as it stands, in as many passes as a file would take."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial

from pasa_core.data.prepare import Prepared, prepare
from pasa_core.errors import DataError, FormulaError
from pasa_core.fitting.dealer import Chunk, without_copies
from pasa_core.fitting.passes import Passes, Progress
from pasa_core.fitting.source import LocalSource
from pasa_core.fitting.workers import start_workers
from pasa_core.model import Model
from pasa_core.model_checks import check_count
from pasa_core.results.result import Result
from pasa_services import problems
from pasa_services.consumer.fetcher import KafkaFetcher
from pasa_services.kafka_settings import KafkaSettings
from pasa_services.local.advice import advice, first_records
from pasa_services.local.snapshot import TopicSnapshot
from pasa_services.records.decoder import Decoder
from pasa_services.records.registry import Registry
from pasa_services.records.remarks import Remark, warnings_about


class _Reading:
    """Records are read as a consumer reads them, one partition after another."""

    def __init__(
        self, model: Model, topic: TopicSnapshot, registry: Registry | None, progress: Progress
    ) -> None:
        self._model, self._topic, self._progress = model, topic, progress
        self._decoder = Decoder((name for name, _ in model.fields), registry)
        self.remarks: set[Remark] = set()
        self.found_rows = False

    def chunks(self, number: int) -> Iterator[Chunk]:
        done, total = 0, sum(map(len, self._topic.spans))
        for partition, span in enumerate(self._topic.spans):
            once = without_copies(self._model)
            for messages in self._topic.batches(partition):
                for decoded in self._decoder.decode(messages):
                    prepared = prepare(self._model, decoded.columns, decoded.faults)
                    self.remarks |= decoded.remarks_for(self._model, prepared)
                    self.found_rows |= len(prepared.rows) > 0
                    yield once(partial(_itself, prepared))
                read = done + messages[-1].offset() + 1 - span.start
                self._progress(f"pass {number}", read / total)
            done += len(span)
        self._topic.check_unchanged()


def _itself(prepared: Prepared) -> Prepared:
    return prepared


class Topic:
    """A topic that is read without a consumer group."""

    def __init__(self, broker: KafkaSettings, registry_url: str | None) -> None:
        self.broker, self._registry_config = broker, broker.registry(registry_url)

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
                raise DataError(f"The topic {self.broker.topic} holds no records. Check --topic.")
            reading = _Reading(model, snapshot, self.registry(), progress)
            try:
                source = LocalSource(reading.chunks, workers, blocks)
                result = Passes(source, workers, passes, by_block).fit(model)
            except DataError as error:
                if reading.found_rows:
                    raise
                raise DataError(f"{error} {self.advise(model)}") from error
        warnings = result.warnings + warnings_about(reading.remarks, migrated=False)
        if snapshot.compacted:
            warnings.insert(0, problems.COMPACTED)
        if expired := sum(span.start for span in spans):
            warnings.append(f"The fit lacks the topic's first {expired:,} offsets, which expired.")
        notes = [f"Read {sum(map(len, spans)):,} offsets in {len(spans)} partitions."]
        return replace(result, notes=notes, warnings=warnings)
