"""Avro and JSON Schema messages, read with confluent-kafka's Schema Registry support."""

import datetime
import decimal
import uuid
from typing import Any

from pasa_services import logs
from pasa_services.errors import SettingsError, UnavailableError
from pasa_services.records.message import Item, items_of, read_json

SCHEMA_HEADER = "__value_schema_id"
_NOT_FOUND = 40403


class Registry:
    def __init__(self, config: dict[str, str], topic: str) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
            from confluent_kafka.schema_registry.avro import AvroDeserializer
        except ImportError as error:
            raise SettingsError(
                'Schema Registry needs the registry extra: pip install ".[registry]".'
            ) from error
        try:
            self._client = SchemaRegistryClient({"timeout": 5, "max.retries": 0, **config})
        except (ValueError, TypeError) as error:
            raise SettingsError(f"The Schema Registry settings are wrong: {error}") from None
        # Records are read by their writer's schema, so the subject is never looked up.
        self._avro = AvroDeserializer(self._client, conf={"subject.name.strategy.type": "TOPIC"})
        self._topic = topic
        self._kinds: dict[bytes, str | None] = {}

    def read(self, value: bytes, header: bytes | None) -> list[Item]:
        """Raises `UnavailableError` in an outage, which is no fault of the record."""
        prefix = header or value[: 5 if value[:1] == b"\0" else 17]
        if (prefix[:1], len(prefix)) not in ((b"\0", 5), (b"\1", 17)):
            return ["malformed"]
        kind = self._kind(prefix)
        if kind == "JSON":
            return read_json(value if header else value[len(prefix) :])
        return self._read_avro(value, header) if kind == "AVRO" else ["unknown_schema"]

    def _kind(self, prefix: bytes) -> str | None:
        if prefix not in self._kinds:
            if len(self._kinds) > 10_000:
                self._kinds.clear()
            self._kinds[prefix] = self._look_up(prefix)
        return self._kinds[prefix]

    def _look_up(self, prefix: bytes) -> str | None:
        try:
            if prefix[0] == 0:
                schema = self._client.get_schema(int.from_bytes(prefix[1:], "big"))
            else:
                schema = self._client.get_schema_by_guid(str(uuid.UUID(bytes=prefix[1:])))
        except Exception as error:
            if getattr(error, "error_code", None) == _NOT_FOUND:
                return None
            raise _outage(error) from error
        return schema.schema_type or "AVRO"

    def _read_avro(self, value: bytes, header: bytes | None) -> list[Item]:
        from confluent_kafka.serialization import MessageField, SerializationContext

        headers: Any = [(SCHEMA_HEADER, header)] if header else None
        try:
            content = self._avro(
                value, SerializationContext(self._topic, MessageField.VALUE, headers)
            )
            return items_of(_as_json(content))
        except Exception as error:
            # The deserializer may ask the registry too, for a schema's references.
            module = type(error).__module__
            if module.startswith(("httpx", "httpcore")) or hasattr(error, "http_status_code"):
                raise _outage(error) from error
            return ["malformed"]


def _outage(error: Exception) -> UnavailableError:
    return UnavailableError(
        f"Schema Registry is unavailable ({logs.redact(str(error))}). No record is skipped for "
        "that: reading waits. Check that it runs and that --schema-registry is right."
    )


def _as_json(value: Any) -> Any:
    """Avro's logical types as JSON would carry them. A timestamp is seconds since 1970."""
    match value:
        case dict():
            return {key: _as_json(item) for key, item in value.items()}
        case list():
            return [_as_json(item) for item in value]
        case decimal.Decimal():
            return float(value)
        case datetime.datetime():
            return value.replace(tzinfo=value.tzinfo or datetime.UTC).timestamp()
        case datetime.date() | datetime.time() | uuid.UUID():
            return str(value)
        case bytes():
            return []
    return value
