"""`pasa consume`, `pasa serve` and `pasa demo`."""

import logging
import time
from pathlib import Path
from typing import Annotated

from typer import Option

from pasa_services import logs
from pasa_services.cli import options
from pasa_services.stopping import stop_on_signals

log = logging.getLogger(__name__)


def consume(
    *,
    models: options.Models,
    kafka: options.Kafka,
    redis: options.Redis,
    topic: options.Topic = "observations",
    group: Annotated[
        str | None, Option(envvar="PASA_GROUP", help="[default: NAMESPACE-TOPIC]")
    ] = None,
    namespace: options.Namespace = "pasa",
    kafka_config: options.KafkaConfig = None,
    schema_registry: options.SchemaRegistry = None,
    skip_expired: options.SkipExpired = False,
    checkpoint_interval: Annotated[
        float, Option(min=0.05, max=5, envvar="PASA_CHECKPOINT_INTERVAL", help="In seconds.")
    ] = 1.0,
    metrics_port: Annotated[
        int | None,
        Option(min=1, max=65535, envvar="PASA_METRICS_PORT", help="Serve metrics and health here."),
    ] = None,
    metrics_host: Annotated[str, Option(envvar="PASA_METRICS_HOST")] = "127.0.0.1",
    log_json: options.LogJson = False,
) -> None:
    """Fold a topic's records into checkpoints in Redis."""
    stop = stop_on_signals()
    logs.configure(log_json)  # before the imports, which may have something to say
    from pasa_services.consumer.job import make_job
    from pasa_services.consumer.kafka import KafkaSource
    from pasa_services.consumer.loop import ConsumerLoop, run_consumer
    from pasa_services.consumer.metrics import Metrics, serve_metrics
    from pasa_services.kafka_settings import KafkaSettings, read_properties
    from pasa_services.records.registry import Registry
    from pasa_services.reloading import ModelsFile
    from pasa_services.store.connection import Store

    file, store, metrics = ModelsFile(models, "A consumer"), Store(redis, namespace), Metrics()
    settings = KafkaSettings(kafka, topic, read_properties(kafka_config))
    registry_config = settings.registry(schema_registry)
    registry = Registry(registry_config, topic) if registry_config else None
    if metrics_port:
        serve_metrics(metrics, metrics_host, metrics_port)
    source = KafkaSource(settings, settings.group(group, namespace))
    job = make_job(file.models, source, store, registry, skip_expired)
    run_consumer(ConsumerLoop(job, metrics, checkpoint_interval, file), stop)
    log.info("Stopped")


def serve(
    *,
    models: options.Models,
    redis: options.Redis,
    host: Annotated[str, Option(envvar="PASA_HOST")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, envvar="PASA_PORT")] = 8000,
    namespace: options.Namespace = "pasa",
    token: options.Token = None,
    log_json: options.LogJson = False,
) -> None:
    """Combine the checkpoints, and serve the API, the metrics and the dashboard."""
    stop = stop_on_signals()
    logs.configure(log_json)  # before the imports, which may have something to say
    from pasa_services.aggregator.service import address, aggregator, checked_token, listen
    from pasa_services.reloading import ModelsFile
    from pasa_services.store.connection import Store

    token = checked_token(token, host)
    file, store = ModelsFile(models, "The aggregator"), Store(redis, namespace)
    with listen(host, port) as listener, aggregator(file.models, store, listener, token, file):
        log.info("Serving on %s", address(listener))
        while not stop.is_set():
            time.sleep(0.1)


def demo(
    port: Annotated[
        int | None, Option(min=0, max=65535, help="[default: 8000, or any that is free]")
    ] = None,
    rate: Annotated[float, Option(min=1, help="Flights a second.")] = 6000,
    then_exit: Annotated[bool, Option("--exit", help="Stop when the replay is over.")] = False,
    write: Annotated[
        Path | None, Option(help="Only write the flights to a .csv, .parquet or .jsonl file.")
    ] = None,
    kafka: Annotated[
        str | None, Option(help="Only publish the flights, to a topic of their own on this broker.")
    ] = None,
    topic: options.Topic = "observations",
    redis: Annotated[
        str | None, Option(help="Keep the state in this Redis, under the namespace pasa-demo.")
    ] = None,
) -> None:
    """Replay a year of flights through the whole system. It needs no broker."""
    from pasa_services.demo.flights import publish_flights, write_flights
    from pasa_services.demo.run import run_demo
    from pasa_services.kafka_settings import KafkaSettings

    if write:
        print(f"Wrote {write_flights(write):,} flights to {write}.")
    elif kafka:
        logs.configure(as_json=False)
        print(f"Published {publish_flights(KafkaSettings(kafka, topic), rate):,} flights.")
    else:
        run_demo(port, rate, keep_serving=not then_exit, redis=redis)
