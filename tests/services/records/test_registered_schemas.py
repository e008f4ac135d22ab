"""Schemas as real registries hold them: invalid in parts, in contexts, and with rules."""

import base64
import json
import struct
import uuid

import msgspec
import pytest

from pasa_core import Model
from pasa_core.basics import framing
from pasa_core.data.prepare import prepare
from pasa_services.records.decoder import Decoder
from pasa_services.records.findings import warnings_about
from pasa_services.store.connection import Store
from pasa_services.store.manifest import MANIFEST
from tests.support.meanings import field
from tests.support.messages import Message, record
from tests.support.registry import avro_body, framed
from tests.support.replayed import consumer, refreshed

CONNECT_DECIMAL = "org.apache.kafka.connect.data.Decimal"
Y = struct.pack("<d", 2.5)
NOT_FOUND = 404, {"error_code": 40403, "message": "Schema not found"}


def warnings(formula, values, registry, upgraded):
    model = Model(formula)
    (decoded,) = Decoder(dict(model.fields), registry).decode(list(map(Message, values)))
    findings = decoded.findings_for(model, prepare(model, decoded.columns, decoded.faults))
    return " ".join(warnings_about(findings, migrated=False, began_before_format_3=upgraded))


def unscaled(number):
    return number.to_bytes(number.bit_length() // 8 + 1, "big", signed=True)


def avro_decimal(**sizes):
    return {"type": "bytes", "logicalType": "decimal", **sizes}


def connect_decimal(scale):
    return {
        "type": "bytes",
        "connect.name": CONNECT_DECIMAL,
        "connect.parameters": {"scale": scale},
    }


ORACLE_NUMBER = avro_decimal(precision=64, scale=127) | connect_decimal("127")
BYTES = avro_body(b"\1", "bytes")
# Each has the rest of a field's definition, its bytes, and what a model that uses it gets.
ODD_AVRO_FIELDS = {
    "a null default": ({"type": "string", "default": None}, b"\2a", "a"),
    "a default of no branch": ({"type": ["null", "int"], "default": "x"}, b"\2\x0e", "7"),
    "aliases as text": ({"type": "int", "aliases": "other"}, b"\x0e", "7"),
    "a wrapped type": ({"type": {"type": {"type": "int"}}}, b"\x0e", "7"),
    "a wrapped union": ({"type": {"type": ["null", "int"]}}, b"\2\x0e", "7"),
    "a wrapped name": ({"type": ["null", {"type": "R"}]}, b"\0", "missing"),
    "odd symbols": (
        {"type": {"type": "enum", "name": "E", "symbols": ["1st", "on-hold"], "default": "none"}},
        b"\2",
        "on-hold",
    ),
    "a scale over the precision": (
        {"type": avro_decimal(precision=2, scale=5)},
        BYTES,
        "wrong_type",
    ),
    "a negative scale": ({"type": avro_decimal(precision=9, scale=-2)}, BYTES, "wrong_type"),
    "a precision as text": ({"type": avro_decimal(precision="9")}, BYTES, "wrong_type"),
    "a precision over the size": (
        {"type": avro_decimal(precision=9) | {"type": "fixed", "name": "F", "size": 1}},
        b"\1",
        "wrong_type",
    ),
    "a decimal on a long": ({"type": avro_decimal(scale=-1) | {"type": "long"}}, b"\x0e", "7"),
    "Oracle's NUMBER": (
        {"type": ORACLE_NUMBER},
        avro_body(unscaled(125 * 10**125), "bytes"),
        "1.25",
    ),
    "Connect's decimal alone": ({"type": connect_decimal("-2")}, BYTES, "100"),
    "a uuid on fixed": (
        {"type": {"type": "fixed", "name": "U", "size": 16, "logicalType": "uuid"}},
        bytes(range(16)),
        str(uuid.UUID(bytes=bytes(range(16)))),
    ),
}


@pytest.mark.parametrize("label", ODD_AVRO_FIELDS)
def test_an_odd_avro_field_spoils_no_other(label, server, registry):
    definition, data, expected = ODD_AVRO_FIELDS[label]
    fields = [{"name": "odd", **definition}, {"name": "y", "type": "double"}]
    messages = [framed(server.add(record("R") | {"fields": fields}), data + Y)]
    assert field("y", messages, registry) == ["2.5"]
    assert field("odd", messages, registry) == [expected]


def test_avro_names_across_references_and_namespaces(server, registry):
    money = record("shop.Money", cents="int")
    references = []
    for name in ("Order", "Refund"):  # Each spells out the type that they share.
        server.add(record(f"shop.{name}", sum=money), subject=name)
        references.append({"name": f"shop.{name}", "subject": name, "version": 1})
    tag = record("Tag", n="int") | {"namespace": ""}
    schema = record("shop.R", tip="Money", order="Order", refund="shop.Refund", a=tag, b="Tag")
    messages = [framed(server.add(schema, references=references), bytes([2, 4, 6, 8, 10]))]
    names = ["tip.cents", "order.sum.cents", "refund.sum.cents", "a.n", "b.n"]
    assert [field(name, messages, registry)[0] for name in names] == list("12345")

    clash = record("R", a=record("T", n="int"), b=record("T", n="string"))
    assert field("a.n", [framed(server.add(clash), b"\2\0")], registry) == ["unknown_schema"]


PRICE = {"type": "string", "title": CONNECT_DECIMAL, "connect.parameters": {"scale": "2"}}
NULL = {"type": "null"}
# The second is spelled "1234" in base64, and the third "true".
CENTS = {1999: "19.99", -2658824: "-26588.24", -4801634: "-48016.34"}


def having(**properties):
    return {"type": "object", "properties": properties}


# Each has a schema, a column's name, and the message round a value.
DECIMAL_PLACES = {
    "plain": (having(p=PRICE), "p", '{"p": %s}'),
    "optional": (having(p={"oneOf": [NULL, PRICE]}), "p", '{"p": %s}'),
    "anyOf": (having(p={"anyOf": [PRICE, {"type": "boolean"}, NULL]}), "p", '{"p": %s}'),
    "a definition": (
        having(p={"$ref": "#/$defs/a~1b"}) | {"$defs": {"a/b": PRICE}},
        "p",
        '{"p": %s}',
    ),
    "a reference": (having(p={"$ref": "money.json#/properties/sum"}), "p", '{"p": %s}'),
    "one of several events": ({"oneOf": [having(q=NULL), having(p=PRICE)]}, "p", '{"p": %s}'),
    "a type that holds itself": (having(p=PRICE, a={"$ref": "#"}), "a.a.p", '{"a":{"a":{"p":%s}}}'),
    "a map": (having(by={"additionalProperties": PRICE}), "by.eur", '{"by": {"eur": %s}}'),
    "an array of records": ({"items": having(p=PRICE)}, "p", '[{"p": %s}]'),
    "Debezium": (
        having(before=having(p=PRICE) | {"$id": "#id1"}, after={"$ref": "#id1"}),
        "p",
        '{"op": "c", "after": {"p": %s}}',
    ),
}


def in_base64(number):
    return json.dumps(base64.b64encode(unscaled(number)).decode())


@pytest.mark.parametrize("label", DECIMAL_PLACES)
def test_a_json_schemas_decimal_is_read_by_its_scale(label, server, registry):
    schema, name, text = DECIMAL_PLACES[label]
    server.add(having(sum=PRICE), "JSON", "money")
    references = [{"name": "money.json", "subject": "money", "version": 1}]
    number = server.add(schema, "JSON", references=references)
    values = [*map(in_base64, CENTS), "12.5", "null"]  # decimal.format=NUMERIC sends a number.
    messages = [framed(number, (text % value).encode()) for value in values]
    assert field(name, messages, registry) == [*CENTS.values(), "12.5", "missing"]
    assert f"{name!r} is a decimal" in warnings(f"{name} ~ 1", messages, registry, upgraded=True)
    assert not warnings(f"{name} ~ 1", messages, registry, upgraded=False)
    assert not warnings("y ~ 1", messages, registry, upgraded=True)
    assert not warnings(f"{name} ~ 1", messages[-2:], registry, upgraded=True)


@pytest.mark.parametrize("first_format", [2, 3])
def test_state_from_format_2_warns_for_good_of_a_decimal(first_format, server, registry, tmp_path):
    models = {"m": Model("p ~ 1")}
    store = Store(tmp_path)
    topic = [b'{"p": 1}', b'{"p": 2}']
    consumer(models, store, topic, 1, registry=registry).step()
    key = store.partition_keys(models["m"].fingerprint, 0).state
    manifest = framing.verify(b"plac", store.backend.fields(key)[MANIFEST])
    resealed = framing.seal(b"plac", msgspec.msgpack.decode(manifest), first_format)
    store.backend.put(key, {MANIFEST: resealed})
    for value in (framed(server.add(having(p=PRICE), "JSON"), b'{"p": "B88="}'), b'{"p": 3}'):
        topic.append(value)
        consumer(models, store, topic, 1, registry=registry).step()
        snapshot = refreshed(models, store)["m"].snapshot
        assert snapshot.combined.result.n == len(topic)
        assert ("may mix the two readings" in " ".join(snapshot.warnings)) == (first_format == 2)


def test_base64_is_no_number_where_the_scale_is_in_doubt(server, registry):
    other_scale = PRICE | {"connect.parameters": {"scale": "3"}}
    doubtful = [
        {"title": CONNECT_DECIMAL},
        {"oneOf": [PRICE, other_scale]},
        {"oneOf": [PRICE, {"type": "string"}]},
    ]
    messages = [framed(server.add(having(p=each), "JSON"), b'{"p": "1234"}') for each in doubtful]
    assert field("p", messages, registry) == ["wrong_type"] * 3


def test_debeziums_variable_decimal_under_a_json_schema(server, registry):
    number = server.add(having(p={"title": "io.debezium.data.VariableScaleDecimal"}), "JSON")
    body = f'{{"p": {{"scale": 3, "value": {in_base64(12345)}}}}}'.encode()
    assert field("p", [framed(number, body)], registry) == ["12.345"]


def with_rule(server, schema, rule=None, **more):
    encrypt = {"kind": "TRANSFORM", "mode": "WRITEREAD", "type": "ENCRYPT", "tags": ["PII"]}
    rules = {"domainRules": [{"name": "hide", **encrypt, **(rule or {})}]}
    number = server.add(schema, "JSON", ruleSet=rules, **more)
    return [framed(number, b'{"y": 1, "user": {"ssn": "1234"}}')]


@pytest.mark.parametrize("in_metadata", [False, True])
def test_an_encrypted_json_field_spoils_no_other(in_metadata, server, registry):
    if in_metadata:
        messages = with_rule(server, {}, metadata={"tags": {"**.ssn": ["PII"]}})
    else:
        messages = with_rule(server, having(user=having(ssn={"confluent:tags": ["PII"]})))
    assert field("y", messages, registry) == ["1"]
    assert field("user.ssn", messages, registry) == ["wrong_type"]
    assert not warnings("y ~ 1", messages, registry, upgraded=True)
    said = warnings("y ~ C(user.ssn)", messages, registry, upgraded=False)
    assert "'user.ssn' holds ciphertext" in said and "upgrade" not in said
    assert "Before the upgrade" in warnings("y ~ C(user.ssn)", messages, registry, upgraded=True)


def test_rules_that_change_unknown_fields_refuse_the_schema(server, registry):
    secret = {"confluent:tags": ["PII"]}
    for messages in (
        with_rule(server, having(a=secret), {"type": "CEL_FIELD"}),
        with_rule(server, having(a=secret, b={"$ref": "#/$defs/s"}) | {"$defs": {"s": secret}}),
        with_rule(server, having(a=secret), metadata={"tags": {"**.ss*": ["PII"]}}),
    ):
        assert field("y", messages, registry) == ["unknown_schema"]
        assert "read without those rules" in warnings("y ~ 1", messages, registry, upgraded=True)
    checked = with_rule(server, {}, {"kind": "CONDITION", "type": "CEL"})
    assert field("y", checked, registry) == ["1"]


def served(schema, **more):
    return 200, {"schema": json.dumps(schema), **more}


@pytest.mark.parametrize("in_default_context", [NOT_FOUND, (403, {}), served(record("R", y="int"))])
def test_a_schema_and_its_reference_in_a_context(in_default_context, server, registry):
    server.add(record("Inner", y="int"), subject="inner")
    references = [{"name": "Inner", "subject": "inner", "version": 1}]
    server.answers = {
        "/schemas/ids/7": in_default_context,
        ("/schemas/ids/7", "events-value"): served("Inner", references=references),
        "/schemas/ids/7/versions": (200, [{"subject": ":.eu:events-value", "version": 1}]),
        "/subjects/:.eu:inner/versions/1": served(record("Inner", y="double")),
    }
    messages = [framed(7, Y)]
    assert field("y", messages, registry) == ["2.5"]
    was_misread = in_default_context[0] == 200
    assert ("another context" in warnings("y ~ 1", messages, registry, True)) == was_misread


@pytest.mark.parametrize("with_the_subject", [NOT_FOUND, (403, {}), (400, {})])
def test_a_schema_under_another_subject_is_found(with_the_subject, server, registry):
    number = server.add(record("R", y="double"))
    server.answers[f"/schemas/ids/{number}", "events-value"] = with_the_subject
    assert field("y", [framed(number, Y)], registry) == ["2.5"]
    assert not warnings("y ~ 1", [framed(number, Y)], registry, upgraded=True)


AMOUNT_AND_FEE = b"\x09" + struct.pack("<d", 100) + b"\x11" + struct.pack("<d", 3)
REFUND = "message Refund { optional double fee = 1; optional double amount = 2; }"
SALE = "message Sale { optional double amount = 1; optional double fee = 2; }"
MAP = "map<string, string> tags = 1;"
SPELLED_OUT_MAP = """repeated TagsEntry tags = 1;
    message TagsEntry {
      option map_entry = true; optional string key = 1; optional string value = 2;
    }"""


def nested_messages(server, inside, count):
    """A message for each index into the types within the first one."""
    number = server.add(f'syntax = "proto2"; package p; message Outer {{ {inside} }}', "PROTOBUF")
    return [framed(number, bytes([4, 0, 2 * i]) + AMOUNT_AND_FEE) for i in range(count)]


@pytest.mark.parametrize("generating", [MAP, "optional group G = 1 {}"])
def test_indexes_that_count_a_maps_type_or_do_not(generating, server, registry):
    """Java numbers Refund 0 and Sale 1. From protoc's descriptor they are 1 and 2."""
    messages = nested_messages(server, generating + REFUND + SALE, 3)
    assert field("amount", messages, registry) == ["3", "unknown_message_type", "100"]
    assert "either of two" in warnings("amount ~ 1", messages[1:2], registry, upgraded=True)
    assert not warnings("amount ~ 1", messages[2:], registry, upgraded=True)


def test_indexes_that_are_not_in_doubt(server, registry):
    assert field("amount", nested_messages(server, REFUND + SALE + MAP, 2), registry) == [
        "3",
        "100",
    ]
    spelled_out = nested_messages(server, SPELLED_OUT_MAP + REFUND + SALE, 3)
    assert field("amount", spelled_out, registry) == ["unknown_message_type", "3", "100"]
    other_fields = "message Note { optional int32 amount = 1; }"
    assert field("amount", nested_messages(server, MAP + other_fields + SALE, 2)[1:], registry) == [
        "100"
    ]


def test_a_spelled_out_map_is_a_map(server, registry):
    number = server.add(f'syntax = "proto2"; message E {{ {SPELLED_OUT_MAP} }}', "PROTOBUF")
    assert field("tags.k", [framed(number, b"\0\x0a\x06\x0a\1k\x12\1v")], registry) == ["v"]


def test_googles_files_come_from_protoc_or_else_from_the_registry(server, registry):
    server.add('syntax = "proto3"; message New { double y = 1; }', "PROTOBUF", "new")
    text = """edition = "2023";
        import "google/protobuf/java_features.proto"; import "google/type/new.proto";
        option features.(pb.java).legacy_closed_enum = true;
        message E { New new = 1; }"""
    references = [{"name": "google/type/new.proto", "subject": "new", "version": 1}]
    number = server.add(text, "PROTOBUF", references=references)
    assert field("new.y", [framed(number, b"\0\x0a\x09\x09" + Y)], registry) == ["2.5"]
