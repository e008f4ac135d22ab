"""The full reading of one message: arrays, envelopes, and every way of being bad."""

import base64
from typing import Any

from pasa_core.json_text import TooDeepError, parse_json
from pasa_services.records.screening import MAX_MESSAGE_BYTES

# A record, or the reason it is skipped.
Item = dict[str, Any] | str

DEBEZIUM_OPERATIONS = ("c", "r", "u", "d", "t", "m")
_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"


def read_json(value: bytes) -> list[Item]:
    if len(value) > MAX_MESSAGE_BYTES:
        return ["too_long"]
    try:
        content = parse_json(value)
    except TooDeepError:
        return ["too_deep"]
    except ValueError:
        return ["malformed"]
    return items_of(content)


def items_of(content: Any) -> list[Item]:
    """Every message gives at least one item, so that each is counted."""
    content = _without_schema(content)
    elements = content if isinstance(content, list) and content else [content]
    return [_item(_without_schema(element)) for element in elements]


def _item(content: Any) -> Item:
    if not isinstance(content, dict):
        return "not_an_object"
    if content.get("op") not in DEBEZIUM_OPERATIONS or not any(
        isinstance(content.get(key), dict) for key in ("before", "after", "source")
    ):
        return content
    if content["op"] not in ("c", "r"):
        return "change_event"
    return content["after"] if isinstance(content.get("after"), dict) else "not_an_object"


def _without_schema(content: Any) -> Any:
    """The payload of Kafka Connect's envelope."""
    if not isinstance(content, dict) or content.keys() != {"schema", "payload"}:
        return content
    if not (content["payload"] and isinstance(content["payload"], dict | list)):
        return content
    return _with_decimals(content["payload"], content["schema"])


def _with_decimals(value: Any, schema: Any) -> Any:
    if not isinstance(schema, dict):
        return value
    name, parameters = schema.get("name"), schema.get("parameters")
    if name == _DECIMAL and isinstance(value, str) and isinstance(parameters, dict):
        return _decimal(value, parameters.get("scale"))
    if name == _VARIABLE_DECIMAL and isinstance(value, dict):
        return _decimal(value.get("value"), value.get("scale"))
    if isinstance(value, list):
        return [_with_decimals(element, schema.get("items")) for element in value]
    if isinstance(value, dict) and isinstance(schema.get("fields"), list):
        for field in schema["fields"]:
            key = field.get("field") if isinstance(field, dict) else None
            if isinstance(key, str) and key in value:
                value[key] = _with_decimals(value[key], field)
    return value


def _decimal(encoded: Any, scale: Any) -> Any:
    """One that cannot be read becomes a list, which no model accepts."""
    try:
        unscaled = int.from_bytes(base64.b64decode(encoded, validate=True), "big", signed=True)
        return float(f"{unscaled}e{-int(scale)}") if int(scale) else unscaled
    except (ValueError, TypeError, OverflowError):
        return []
