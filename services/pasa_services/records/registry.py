"""Find the schema that a message names, with confluent-kafka's client for Schema Registry."""

import logging
import re
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

from pasa_core.native.scan_plans import Nodes, Plan
from pasa_services import logs
from pasa_services.errors import SettingsError, UnavailableError
from pasa_services.records.json_schema import JsonSchema
from pasa_services.records.plain import Item

log = logging.getLogger(__name__)

SCHEMA_HEADER = "__value_schema_id"

_NOT_FOUND = (40401, 40402, 40403)  # the registry's own codes for a subject, a version and an id
_MOST_SCHEMAS = 10_000  # Junk can name any number of ids.
_KNOWN_FILES = ("google/protobuf/", "google/type/", "confluent/")  # Protobuf's, never fetched
_USER_AND_PASSWORD = re.compile(r"(?<=//)[^/]*@")
_NEEDS_EXTRA = 'Schema Registry needs the registry extra: pip install ".[registry]".'


class Schema(Protocol):
    has_indexes: bool  # between the id and the body, or after the id in a header

    def read(self, body: bytes) -> list[Item]: ...

    def plan(self, prefix: bytes, body: bytes, nodes: Nodes) -> Plan | None: ...


def schema_id(framed: bytes) -> bytes:
    """The start of a message or a header that names a schema: an id or a GUID. Else nothing."""
    if len(framed) >= 5 and framed[0] == 0 and framed[1] < 0x80:  # An id is a positive int32.
        return framed[:5]
    return framed[:17] if len(framed) >= 17 and framed[0] == 1 else b""


class Registry:
    """Its methods raise `UnavailableError` in an outage, which is no fault of the record."""

    def __init__(self, config: dict[str, str], topic: str) -> None:
        try:
            from confluent_kafka.schema_registry import SchemaRegistryClient
        except ImportError as error:
            raise SettingsError(_NEEDS_EXTRA) from error
        settings = {"timeout": 5, "max.retries": 0, **config}
        try:
            # A client keeps the first format in which it got a schema, and Protobuf needs another.
            self._client, self._serialized = (SchemaRegistryClient(settings) for _ in range(2))
        except (ValueError, TypeError) as error:
            raise SettingsError(f"The Schema Registry settings are wrong: {error}") from None
        self._url, self._topic = _USER_AND_PASSWORD.sub("", config["url"]), topic
        self._schemas: dict[bytes, Schema | None] = {}

    def read(self, value: bytes, header: bytes | None) -> list[Item]:
        if not (prefix := schema_id(header or value)):
            return ["malformed"]
        if (schema := self._schema(prefix)) is None:
            return ["unknown_schema"]
        if header and header != prefix and not schema.has_indexes:
            return ["malformed"]
        return schema.read(((header or b"") + value)[len(prefix) :])

    def plan(self, framed: bytes, nodes: Nodes) -> Plan | None:
        """How to scan messages that start as this one does."""
        prefix = schema_id(framed)
        schema = self._schema(prefix) if prefix else None
        return schema.plan(prefix, framed[len(prefix) :], nodes) if schema else None

    def _schema(self, prefix: bytes) -> Schema | None:
        if prefix not in self._schemas:
            if len(self._schemas) > _MOST_SCHEMAS:
                self._schemas.clear()
            try:
                self._schemas[prefix] = self._load(prefix)
            except UnavailableError:
                raise
            except ImportError as error:
                raise UnavailableError(f"{_NEEDS_EXTRA} Reading waits.") from error
            except OSError as error:
                raise UnavailableError(
                    f"A schema could not be compiled ({error}). Reading waits. Check that the "
                    "temporary folder can be written."
                ) from error
            except Exception as error:  # The libraries have many ways to refuse a schema.
                logs.warn_now_and_then(log, f"A schema on {self._topic!r} is unusable: {error}")
                self._schemas[prefix] = None
        return self._schemas[prefix]

    def _load(self, prefix: bytes) -> Schema:
        found = self._fetch(self._client, prefix, None)
        if found.schema_type == "JSON":
            return JsonSchema(found.schema_str)
        if _has_rules_for_readers(found):
            raise ValueError("it has rules for its readers, such as decryption")
        if found.schema_type == "PROTOBUF":
            from pasa_services.records.protobuf import ProtobufSchema

            found = self._fetch(self._serialized, prefix, "serialized")
            references = self._references(self._serialized, found, "serialized", {})
            return ProtobufSchema(found.schema_str, references)
        from pasa_services.records.avro import AvroSchema

        return AvroSchema(found.schema_str, self._references(self._client, found, None, {}))

    def _fetch(self, client: Any, prefix: bytes, form: str | None) -> Any:
        if prefix[0] == 0:
            number = int.from_bytes(prefix[1:], "big")
            return self._ask(f"schemas/ids/{number}", lambda: client.get_schema(number, fmt=form))
        guid = str(uuid.UUID(bytes=prefix[1:]))
        return self._ask(f"schemas/guids/{guid}", lambda: client.get_schema_by_guid(guid, form))

    def _references(
        self, client: Any, schema: Any, form: str | None, texts: dict[str, str]
    ) -> dict[str, str]:
        """Adds the text of each schema that this one builds on, by the name that it has there."""
        for each in schema.references or ():
            if each.name not in texts and not each.name.startswith(_KNOWN_FILES):
                found = self._ask(
                    f"subjects/{each.subject}/versions/{each.version}",
                    partial(client.get_version, each.subject, each.version, True, form),
                )
                texts[each.name] = found.schema_str
                self._references(client, found, form, texts)
        return texts

    def _ask(self, path: str, request: Callable[[], Any]) -> Any:
        try:
            found = request()
            schema = getattr(found, "schema", found)  # A version wraps its schema.
            if not isinstance(schema.schema_str, str):
                raise ValueError("its answer has no schema")
            return schema
        except Exception as error:
            if getattr(error, "error_code", None) in _NOT_FOUND:
                raise LookupError("the registry lacks it, or one that it refers to") from error
            if getattr(error, "http_status_code", None) == 404:
                raise UnavailableError(
                    f"{self._url.rstrip('/')}/{path} gave a 404 that is not Schema Registry's own "
                    "answer. No record is skipped for that: reading waits. Check the host and the "
                    "path in --schema-registry, and any proxy before it."
                ) from error
            raise UnavailableError(
                f"Schema Registry is unavailable at {self._url} ({logs.redact(str(error))}). No "
                "record is skipped for that: reading waits. Check that it runs and that "
                "--schema-registry is right."
            ) from error


def _has_rules_for_readers(schema: Any) -> bool:
    """Without them a field could be read as its ciphertext. Some allow a reader to fail them."""
    rules = schema.rule_set
    if rules is None or getattr(rules, "enable_at", None) not in (None, "ALL", "CLIENT"):
        return False
    return any(
        not rule.disabled
        and rule.mode in ("READ", "WRITEREAD")
        and (rule.on_failure or "").rpartition(",")[2] != "NONE"
        for rule in (*(rules.domain_rules or ()), *(rules.encoding_rules or ()))
    )
