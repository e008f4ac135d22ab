"""Give the demo's flights to a file, or to a real topic."""

from collections.abc import Callable
from pathlib import Path

import polars as pl
from confluent_kafka import Consumer, KafkaException, TopicPartition

from pasa_services.demo.flights import load_flights
from pasa_services.errors import SettingsError, UnavailableError
from pasa_services.kafka_settings import KafkaSettings, describe
from pasa_services.producer import Publisher, ensure_topic


def write_flights(path: Path) -> int:
    writers: dict[str, Callable[[pl.DataFrame, Path], object]] = {
        ".csv": pl.DataFrame.write_csv,
        ".parquet": pl.DataFrame.write_parquet,
        ".jsonl": pl.DataFrame.write_ndjson,
    }
    if path.suffix not in writers:
        raise SettingsError(f"Cannot tell a format from {path}. End it in {', '.join(writers)}.")
    flights = load_flights()
    try:
        writers[path.suffix](flights, path)
    except OSError as error:
        raise SettingsError(f"Cannot write {path}: {error}. Choose another path.") from error
    return flights.height


def publish_flights(settings: KafkaSettings, rate: float) -> int:
    """Leaves out as many as the topic already holds, so that a restart repeats nothing."""
    flights, count = load_flights(), ensure_topic(settings, None)
    reader = settings.client(Consumer, {"group.id": "pasa-demo"})
    try:
        places = [TopicPartition(settings.topic, k) for k in range(count)]
        held = [reader.get_watermark_offsets(place, timeout=15)[1] for place in places]
    except KafkaException as error:
        raise UnavailableError(f"Cannot read the topic's end ({describe(error)}).") from error
    finally:
        reader.close()
    turns = [i for i in range(flights.height) if i // count >= held[i % count]]
    publisher = Publisher(settings, (i % count for i in turns), rate)
    return publisher.publish([flights[turns]]) if turns else 0
