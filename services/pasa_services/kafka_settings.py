"""Settings for librdkafka and Schema Registry, from flags and a properties file."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from pasa_services import logs
from pasa_services.errors import SettingsError
from pasa_services.text_files import read_text

log = logging.getLogger(__name__)
_Client = TypeVar("_Client")
_SECRET = re.compile(
    r"password|secret|jaas|user\.info|token$|\.pem$|oauthbearer\.config|passphrase"
)
_REGISTRY = "schema.registry."


@dataclass(frozen=True)
class KafkaSettings:
    servers: str
    topic: str
    properties: dict[str, str] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", self.topic):
            raise SettingsError(f"{self.topic!r} is no topic name. Use letters, digits and ._-")

    def client(
        self,
        make: Callable[[dict[str, Any]], _Client],
        defaults: dict[str, Any] | None = None,
        fixed: dict[str, Any] | None = None,
    ) -> _Client:
        """The properties override `defaults`, but not `fixed`, which correctness rests on."""
        own = {k: v for k, v in self.properties.items() if not k.startswith(_REGISTRY)}
        for key in own.keys() & (fixed or {}).keys():
            log.warning("The property %s is ignored: exactly-once counting depends on it.", key)
        reporting = {"logger": logging.getLogger("librdkafka"), "log_level": 2, "error_cb": report}
        config = {**reporting, **(defaults or {}), **own, **(fixed or {})}
        try:
            return make({**config, "bootstrap.servers": self.servers})
        except KafkaException as error:
            raise SettingsError(
                f"librdkafka refuses the settings: {describe(error)}. Correct --kafka-config. "
                "It takes librdkafka's property names, not Java's."
            ) from None

    def group(self, given: str | None = None, namespace: str = "pasa") -> str:
        """The consumer group. Two namespaces on one topic must not share its partitions out."""
        return given or self.properties.get("group.id") or f"{namespace}-{self.topic}"

    def registry(self, url: str | None) -> dict[str, str] | None:
        """Properties that start with `schema.registry.` go to the registry's client."""
        config = {
            k.removeprefix(_REGISTRY): v
            for k, v in self.properties.items()
            if k.startswith(_REGISTRY)
        }
        if url:
            config["url"] = url
        logs.keep_url_secret(config.get("url", ""))
        return config if "url" in config else None


def describe(error: Exception | KafkaError) -> str:
    """Without secrets, and without the timings that would make each repeat a new message."""
    cause = error.args[0] if isinstance(error, Exception) and error.args else error
    text = cause.str() if isinstance(cause, KafkaError) else str(cause)
    return logs.redact(re.sub(r" \(after \d+ms in state.*", "", text))


def report(error: KafkaError) -> None:
    logs.warn_now_and_then(log, f"Kafka: {describe(error)}")


def read_properties(path: Path | None) -> dict[str, str]:
    properties: dict[str, str] = {}
    for number, line in enumerate(read_text(path).split("\n") if path else [], 1):
        if not line.strip() or line.lstrip().startswith(("#", "!")):
            continue
        key, equals, value = (part.strip() for part in line.partition("="))
        if not equals or not re.fullmatch(r"[\w.-]+", key):
            raise SettingsError(f"{path}, line {number}: write each property as name=value.")
        if _SECRET.search(key):
            logs.keep_secret(value)
        properties[key] = value
    return properties
