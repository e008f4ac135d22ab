"""The real consumer loop and watcher, stepped by hand over a replayed topic."""

import json

from pasa_services.aggregator.watcher import Watcher
from pasa_services.consumer.job import make_job
from pasa_services.consumer.loop import ConsumerLoop
from pasa_services.consumer.metrics import Metrics
from pasa_services.demo.replay import ReplaySource


def encoded(records):
    return [r if r is None or isinstance(r, bytes) else json.dumps(r).encode() for r in records]


def consumer(models, store, values, partitions=2, interval=0, **options):
    """Each `step()` polls once and writes checkpoints. `values` may grow between steps."""
    source = ReplaySource(values, partitions)
    loop = ConsumerLoop(make_job(models, source, store, **options), Metrics(), interval=interval)
    source.subscribe(loop)
    return loop


def refreshed(models, store):
    watchers = {name: Watcher(name, model, store) for name, model in models.items()}
    for watcher in watchers.values():
        watcher.refresh()
    return watchers
