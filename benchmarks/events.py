"""The same web events in every form that producers send: a dozen fields, of which six are read."""

import json
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import fastavro

from tests.support import protobufs
from tests.support.messages import record
from tests.support.registry import FakeRegistry, avro_body, framed

Event = dict[str, Any]
Encode = Callable[[list[Event]], bytes]

FORMULA = "y ~ C(carrier) + C(city) + hour + distance + load"
_CITIES = ("São Paulo", "Zürich", "東京", "New York", "Kraków")
_AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/{}.0.0.0"
_AVRO = {int: "long", float: "double", str: "string", bool: "boolean"}
_CONNECT = _AVRO | {int: "int64"}
_PROTOBUF = _CONNECT | {bool: "bool"}
_JSON_SCHEMA = _AVRO | {int: "integer", float: "number"}


def event(rng: random.Random, version: int) -> Event:
    """The second version has one more field."""
    load = round(rng.gauss(0, 1), 4)
    return {
        "id": f"{rng.getrandbits(128):032x}",
        "ts": 1_790_000_000_000 + rng.getrandbits(30),
        "y": int(rng.random() < 0.3 + 0.05 * load),
        "carrier": f"C{rng.randrange(16)}",
        "city": rng.choice(_CITIES),
        "hour": rng.randrange(5, 24),
        "distance": rng.randrange(100, 3000),
        "load": load,
        "url": f"https://example.com/flights/{rng.getrandbits(20)}?from=search&lang=en",
        "agent": _AGENT.format(rng.randrange(100, 140)),
        "note": rng.choice(['said "window, please"', "two\nlines", "C:\\temp", "café ☕"]),
        "mobile": rng.random() < 0.5,
    } | ({"campaign": "spring"} if version == 2 else {})


def _json(content: Any) -> bytes:
    return json.dumps(content, separators=(",", ":"), ensure_ascii=False).encode()


def _nested(each: Event) -> Event:
    trip = {key: each[key] for key in ("carrier", "city", "distance")}
    page = {key: each[key] for key in ("url", "agent", "mobile")}
    rest = {key: value for key, value in each.items() if key not in trip | page}
    return rest | {"trip": trip, "page": page | {"tags": ["a", "b"]}}


def _debezium(each: Event) -> Event:
    source = {"version": "3.7.1.Final", "connector": "postgresql", "name": "shop"}
    source |= {"ts_ms": each["ts"], "snapshot": "false", "db": "shop", "schema": "public"}
    source |= {"table": "events", "txId": 771, "lsn": each["ts"] // 1000, "xmin": None}
    return {"before": None, "after": each, "source": source, "op": "c", "ts_ms": each["ts"]}


def _connect(_: FakeRegistry, like: Event) -> Encode:
    fields = [{"type": _CONNECT[type(v)], "optional": True, "field": k} for k, v in like.items()]
    schema = {"type": "struct", "fields": fields, "optional": False, "name": "shop.Event"}
    return lambda events: _json({"schema": schema, "payload": events[0]})


def _avro(server: FakeRegistry, like: Event) -> Encode:
    schema = record("Event", **{k: ["null", _AVRO[type(v)]] for k, v in like.items()})
    number, parsed = server.add(schema), fastavro.parse_schema(schema)
    return lambda events: framed(number, avro_body(events[0], parsed))


def _json_schema(server: FakeRegistry, like: Event) -> Encode:
    properties = {k: {"type": _JSON_SCHEMA[type(v)]} for k, v in like.items()}
    number = server.add({"type": "object", "properties": properties}, "JSON")
    return lambda events: framed(number, _json(events[0]))


def _protobuf(server: FakeRegistry, like: Event) -> Encode:
    fields = (f"{_PROTOBUF[type(v)]} {k}" for k, v in like.items())
    kind = protobufs.classes([protobufs.message("Event", *fields)])("Event")
    serialize = protobufs.serializer(server, kind)
    return lambda events: serialize(kind(**events[0]))


class Form(NamedTuple):
    target: float  # as a share of a bare read
    encoder: Callable[[FakeRegistry, Event], Encode]
    formula: str = FORMULA
    records: int = 1  # in a message


FORMS = {
    "flat JSON": Form(0.8, lambda *_: lambda events: _json(events[0])),
    "nested JSON": Form(
        0.6,
        lambda *_: lambda events: _json(_nested(events[0])),
        "y ~ C(trip.carrier) + C(trip.city) + hour + trip.distance + load",
    ),
    "arrays of 5": Form(0.6, lambda *_: _json, records=5),
    "Debezium": Form(0.6, lambda *_: lambda events: _json(_debezium(events[0]))),
    "Avro": Form(0.6, _avro),
    "JSON Schema": Form(0.6, _json_schema),
    "Protobuf": Form(0.6, _protobuf),
    "Connect": Form(0.5, _connect),
}


def variants(form: Form, server: FakeRegistry, count: int) -> dict[str, list[bytes | None]]:
    """Messages that are all sound, with every hundredth bad, and in two versions at random."""
    rng = random.Random(0)
    encoders = {version: form.encoder(server, event(rng, version)) for version in (1, 2)}

    def message(version: int, **changes: Any) -> bytes:
        return encoders[version]([event(rng, version) | changes for _ in range(form.records)])

    clean: list[bytes | None] = [message(1) for _ in range(count)]
    bad = clean.copy()
    for i in range(0, count, 100):
        bad[i] = [message(1)[:-20], None, message(1, city=""), b"not JSON"][i // 100 % 4]
    mixed = [rng.choice([each, message(2)]) for each in clean]
    return {"clean": clean, "1% bad": bad, "two versions": mixed}
