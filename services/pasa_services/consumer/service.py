"""Put a consumer together and run it until it is told to stop."""

import gc
import logging
import os
import socket
import threading
from collections.abc import Mapping

from pasa_core.fitting.workers import one_blas_thread
from pasa_core.model import Model
from pasa_services.consumer.lane import NamedModel
from pasa_services.consumer.loop import ConsumerLoop
from pasa_services.consumer.partition import Job
from pasa_services.consumer.source import Source
from pasa_services.records.decoder import Decoder
from pasa_services.records.registry import Registry
from pasa_services.store.connection import Store

log = logging.getLogger(__name__)


def make_job(
    models: Mapping[str, Model],
    source: Source,
    store: Store,
    registry: Registry | None = None,
    skip_expired: bool = False,
) -> Job:
    """Models with the same fingerprint share their checkpoints, so only one of them is folded."""
    distinct: dict[str, NamedModel] = {}
    for name, model in models.items():
        distinct.setdefault(model.fingerprint, NamedModel(name, model))
        log.info("Model %r has fingerprint %s", name, model.fingerprint)
    decoder = Decoder((name for model in models.values() for name, _ in model.fields), registry)
    owner = f"{socket.gethostname()}:{os.getpid()}"
    return Job(list(distinct.values()), source, store, decoder, owner, skip_expired)


def quieten_collector() -> None:
    """Each poll makes thousands of short-lived objects, which would set off full collections."""
    gc.freeze()
    gc.set_threshold(100_000)


def run_consumer(loop: ConsumerLoop, stop: threading.Event) -> None:
    quieten_collector()
    with one_blas_thread:
        loop.run(stop)
