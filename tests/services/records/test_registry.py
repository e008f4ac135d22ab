"""Finding a message's schema, and reading Avro and JSON Schema by it."""

import datetime
import json
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import SerializationContext

from pasa_services.errors import UnavailableError
from pasa_services.records.registry import SCHEMA_HEADER, Registry
from tests.support.meanings import field, meanings
from tests.support.messages import VARIABLE_DECIMAL, Message, record
from tests.support.registry import GUID, avro_body, framed

ROW, GOOD = (1.0, 2.0, "a"), b'{"y": 1, "x": 2, "g": "a"}'
BODY = avro_body({"y": 1.0, "x": Decimal("2.00"), "g": "a"})


def test_formats_mix_and_an_outage_skips_nothing(server, registry):
    server.down = True
    with pytest.raises(UnavailableError, match="Schema Registry is unavailable"):
        meanings([framed(1, BODY)], registry=registry)
    server.down = False
    in_header = Message(BODY, [(SCHEMA_HEADER, b"\1" + GUID.bytes)])
    good = [framed(1, BODY), framed(2, GOOD), GOOD, in_header]
    found = meanings([framed(1, BODY[:4]), *good, framed(9, BODY)], registry=registry)
    assert found == ["malformed", ROW, ROW, ROW, ROW, "unknown_schema"]


@pytest.mark.parametrize("number", [2**31, 2**32 - 1])
def test_an_id_that_no_registry_gives_blocks_nothing(number, server, registry):
    server.down = True
    junk = [framed(number, BODY), Message(BODY, [(SCHEMA_HEADER, framed(number, b""))])]
    assert meanings([*junk, GOOD], registry=registry) == ["malformed", "malformed", ROW]
    assert meanings(junk[:1]) == ["malformed"]


def test_a_404_that_is_not_the_registrys_names_the_url(server):
    registry = Registry({"url": server.url.replace("//", "//ann:secret@") + "/wrong"}, "events")
    with pytest.raises(UnavailableError) as caught:
        meanings([framed(1, BODY)], registry=registry)
    assert f"{server.url}/wrong/schemas/ids/1 gave a 404" in str(caught.value)


def test_a_value_beyond_its_type_spoils_its_own_field_at_most(server, registry):
    time, day = {"type": "long", "logicalType": "timestamp-millis"}, {"type": "int"}
    number = server.add(record("R", until=time, day=day | {"logicalType": "date"}, x="int"))
    plain = record("R", until="long", day="int", x="int")
    messages = [framed(number, avro_body({"until": 2**63 - 1, "day": 2**31 - 1, "x": 7}, plain))]
    assert field("x", messages, registry) == ["7"]
    assert field("day", messages, registry) == ["wrong_type"]


def test_avro_types_from_confluents_serializer(server, registry):
    schema = record(
        "R",
        at={"type": "long", "logicalType": "timestamp-micros"},
        day={"type": "int", "logicalType": "date"},
        seen={"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
        price=["null", VARIABLE_DECIMAL],
        tags={"type": "map", "values": "string"},
    )
    client = SchemaRegistryClient({"url": server.url})
    conf = {"subject.name.strategy.type": "TOPIC"}
    sent = {
        "at": datetime.datetime(2023, 11, 14, 22, 13, 20, 250_000, datetime.UTC),
        "day": datetime.date(2024, 2, 29),
        "seen": 1_700_000_000_000_001,
        "price": {"scale": 3, "value": (-12_345).to_bytes(2, "big", signed=True)},
        "tags": {"size": "XL"},
    }
    serialize = AvroSerializer(client, json.dumps(schema), conf=conf)
    messages = [serialize(sent, SerializationContext("events", "value"))]
    expected = {
        "at": ("1700000000.25", 1.0),
        "day": "2024-02-29",
        "seen": ("1700000000000001", 1e-6),
        "price": "-12.345",
        "tags.size": "XL",
    }
    assert {name: field(name, messages, registry)[0] for name in expected} == expected


def test_avro_references_and_versions(server, registry):
    user = record("shop.User", age="int")
    server.add(user, subject="user")
    references = [{"name": "shop.User", "subject": "user", "version": 1}]
    old = server.add(record("R", user="shop.User"), references=references)
    new = server.add(schema := record("R", note="string", user=user))
    messages = [
        framed(old, avro_body({"age": 30}, user)),
        framed(new, avro_body({"note": "é", "user": {"age": 41}}, schema)),
    ]
    assert field("user.age", messages * 2, registry) == ["30", "41"] * 2
    assert field("note", messages, registry) == ["missing", "é"]


def test_avro_text_that_is_not_utf8_spoils_only_its_own_field(server, registry):
    number = server.add(record("Latin", y="double", x="double", g="string", unused="string"))
    as_bytes = record("Latin", y="double", x="double", g="bytes", unused="bytes")
    bodies = [
        avro_body({"y": 1, "x": 2, "g": g, "unused": b"caf\xe9"}, as_bytes) for g in (b"a", b"\xe9")
    ]
    assert meanings([framed(number, body) for body in bodies], registry=registry) == [
        ROW,
        "wrong_type",
    ]
