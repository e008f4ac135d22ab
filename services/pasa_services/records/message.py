"""The plain reading of one message: arrays, envelopes, and every way of being bad."""

from typing import Any

from pasa_core.basics.json_text import TooDeepError, parse_json
from pasa_services.records.columns import Item, Timed
from pasa_services.records.connect import with_types

MAX_MESSAGE_BYTES = 2**20

# An update that looks like a new row. It is skipped as a change_event, and leaves a finding.
FLAT_UPDATE = "disguised"


class Insert(dict[str, Any]):
    """A row that Debezium calls new. A header of its message may say otherwise."""


# Debezium's operations.
_INSERTS = ("c", "r")  # create, and read in a snapshot
_CHANGES = ("u", "d", "t", "m")  # update, delete, truncate, and a logical message
_MONGO_TYPES = {
    "$numberInt": int,
    "$numberLong": int,
    "$numberDouble": float,
    "$numberDecimal": float,
    "$oid": str,
}


def read_json(value: bytes, schema: Any = None) -> list[Item]:
    """The records of a JSON message, or why each is skipped. `schema` is in Connect's form."""
    try:
        content = parse_json(value)
    except TooDeepError:
        return ["too_deep"]
    except ValueError:
        return ["malformed"]
    return items_of(with_types(content, schema))


def items_of(content: Any) -> list[Item]:
    """The records of a decoded message.

    Every message gives at least one item, so that each is counted.
    """
    content = _without_schema(content)
    elements = content if isinstance(content, list) and content else [content]
    return [_item(_without_schema(element)) for element in elements]


def _without_schema(content: Any) -> Any:
    """The payload, if this is Kafka Connect's envelope, and otherwise the content as it is."""
    if not isinstance(content, dict) or content.keys() != {"schema", "payload"}:
        return content
    if not (content["payload"] and isinstance(content["payload"], dict | list)):
        return content
    return with_types(content["payload"], content["schema"])


def _item(content: Any) -> Item:
    """One record, out of Debezium's envelope if it has one, or the reason it is skipped."""
    if not isinstance(content, dict):
        return "not_an_object"
    is_debezium_envelope = content.get("op") in _INSERTS + _CHANGES and any(
        isinstance(content.get(key), dict) for key in ("before", "after", "source")
    )
    if not is_debezium_envelope:
        return _flat_item(content)
    if content["op"] in _CHANGES:
        return "change_event"
    after = content.get("after")
    row = _mongo_document(after) if isinstance(after, str) else after
    return Insert(row) if isinstance(row, dict) else "not_an_object"


def _flat_item(record: dict[str, Any]) -> Item:
    """A record without an envelope, which Debezium's ExtractNewRecordState may have marked."""
    op = record.get("__op")
    deleted = record.get("__deleted")
    if op in _CHANGES or deleted is True or deleted == "true":
        return FLAT_UPDATE
    return record if op is None and deleted is None else Insert(record)


def _mongo_document(text: str) -> Any:
    """A row from Debezium's MongoDB connector, which sends it as a string of JSON."""
    try:
        return _from_extended_json(parse_json(text.encode(errors="surrogatepass")))
    except ValueError:
        return None


def _from_extended_json(value: Any) -> Any:
    """Unwrap the types that JSON lacks, which MongoDB writes as in {"$numberLong": "7"}."""
    if not isinstance(value, dict):
        return value
    value = {key: _from_extended_json(inner) for key, inner in value.items()}
    match list(value.items()):
        case [("$date", inner)]:
            return Timed(inner, 1e-3) if type(inner) is int else inner
        case [(key, str(text))] if key in _MONGO_TYPES:
            try:
                return _MONGO_TYPES[key](text)
            except ValueError:
                return text
    return value
