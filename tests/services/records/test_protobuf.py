"""Protobuf, in the bytes that confluent-kafka's own serializer writes."""

import pytest
from confluent_kafka.schema_registry import header_schema_id_serializer

from tests.support import protobufs
from tests.support.meanings import field
from tests.support.messages import Message
from tests.support.registry import framed

EVENT = protobufs.message(
    "Event",
    *("int32 count", "optional int32 maybe", "float dose", "uint64 id", "Kind kind", "User user"),
    *(".google.protobuf.Timestamp at", ".google.protobuf.DoubleValue boxed"),
    *(".confluent.type.Decimal price", "oneof string left", "oneof sint64 right"),
    enums=[("Kind", {"UNKNOWN": 0, "SALE": 1})],
    nested=[protobufs.message("Part", "int32 count")],
)
# Were its type mistaken, one of these would read the other's field 1 as its own.
OTHER = protobufs.message("Other", "int32 size", "int32 count")
find = protobufs.classes([protobufs.message("User", "string city")], [EVENT, OTHER])
Event = find("Event")

UNSET_ZERO_AND_SET = {
    "count": ["0", "0", "-3"],
    "maybe": ["missing", "0", "5"],
    "dose": ["0", "0", "0.2"],
    "id": ["0", "0", "18446744073709551615"],
    "kind": ["UNKNOWN", "UNKNOWN", "SALE"],
    "user.city": ["missing", "missing", "東京"],
    "at": ["missing", ("0", 1.0), ("1700000000.5", 1.0)],
    "boxed": ["missing", "0", "2.5"],
    "price": ["missing", "0", "-1.5"],
    "right": ["missing", "0", "-9"],
}
EVENTS = [
    Event(),
    Event(count=0, maybe=0, user={}, at={}, boxed={}, price={}, right=0),
    Event(
        **{"count": -3, "maybe": 5, "dose": 0.2, "id": 2**64 - 1, "kind": "SALE", "right": -9},
        user={"city": "東京"},
        at={"seconds": 1_700_000_000, "nanos": 500_000_000},
        boxed={"value": 2.5},
        price={"value": (-150).to_bytes(2, "big", signed=True), "scale": 2},
    ),
]


def test_unset_zero_and_set_fields_with_a_reference(server, registry):
    messages = list(map(protobufs.serializer(server, Event), EVENTS))
    found = {name: field(name, messages, registry) for name in UNSET_ZERO_AND_SET}
    assert found == UNSET_ZERO_AND_SET


def test_a_registry_that_serves_the_text_of_proto_files(server, registry):
    server.add(
        'syntax = "proto3"; package shop; message User { string city = 1; }', "PROTOBUF", "u"
    )
    text = """
        syntax = "proto3"; package shop;
        import "../user.proto"; import "google/protobuf/timestamp.proto"; // import "gone.proto";
        import "google/protobuf/wrappers.proto"; import "confluent/type/decimal.proto";
        message Event {
          enum Kind { UNKNOWN = 0; SALE = 1; }
          int32 count = 1; optional int32 maybe = 2; float dose = 3; uint64 id = 4; Kind kind = 5;
          User user = 6; google.protobuf.Timestamp at = 7; google.protobuf.DoubleValue boxed = 8;
          confluent.type.Decimal price = 9; oneof choice { string left = 10; sint64 right = 11; }
        }"""
    references = [{"name": "../user.proto", "subject": "u", "version": 1}]
    number = server.add(text, "PROTOBUF", references=references)
    messages = [framed(number, b"\0" + each.SerializeToString()) for each in EVENTS]
    found = {name: field(name, messages, registry) for name in UNSET_ZERO_AND_SET}
    assert found == UNSET_ZERO_AND_SET
    broken = server.add("message {", "PROTOBUF")
    assert field("count", [framed(broken, b"\0\x08\1")], registry) == ["unknown_schema"]


@pytest.mark.parametrize("in_header", [False, True])
def test_the_indexes_choose_the_type(in_header, server, registry):
    conf = {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    messages = []
    for each in (Event(count=1), find("Other")(size=7, count=2), find("Event.Part")(count=3)):
        headers = []
        messages.append(Message(protobufs.serializer(server, type(each), **conf)(each, headers)))
        messages[-1]._headers = headers
        assert bool(headers) == in_header
    assert field("count", messages, registry) == ["1", "2", "3"]


def test_indexes_without_zigzag_or_left_out(server, registry):
    other = find("Other")(size=7, count=2)
    prefix, body = protobufs.serializer(server, type(other))(other)[:5], other.SerializeToString()
    spellings = {b"\2\2": "2", b"\1\1": "2", b"\2\0\0": "7", b"\2\x0a": None, b"": None}
    found = field("count", [prefix + indexes + body for indexes in spellings], registry)
    assert found == [count or "unknown_message_type" for count in spellings.values()]
    only = find("User")(city="Oslo")
    framed_well = protobufs.serializer(server, type(only))(only)
    assert field("city", [framed_well[:5] + framed_well[6:]], registry) == ["Oslo"]


def test_a_broken_message_leaves_its_neighbours(server, registry):
    good = protobufs.serializer(server, Event)(EVENTS[2])
    assert field("count", [good, good[:-1], good], registry) == ["-3", "malformed", "-3"]
