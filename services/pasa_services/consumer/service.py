"""Put a consumer together and run it until it is told to stop."""

import gc
import threading
from collections.abc import Mapping

from pasa_core.fitting.workers import one_blas_thread
from pasa_core.model import Model
from pasa_services.consumer.job import Job
from pasa_services.consumer.loop import ConsumerLoop
from pasa_services.consumer.source import Source
from pasa_services.records.registry import Registry
from pasa_services.store.connection import Store


def make_job(
    models: Mapping[str, Model],
    source: Source,
    store: Store,
    registry: Registry | None = None,
    skip_expired: bool = False,
) -> Job:
    job = Job(source, store, registry, skip_expired)
    job.use(models)
    return job


def quieten_collector() -> None:
    """Each poll makes thousands of short-lived objects, which would set off full collections."""
    gc.freeze()
    gc.set_threshold(100_000)


def run_consumer(loop: ConsumerLoop, stop: threading.Event) -> None:
    quieten_collector()
    with one_blas_thread:
        loop.run(stop)
