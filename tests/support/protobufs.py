"""Protobuf types made without protoc, and confluent-kafka's own serializer for them."""

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.confluent.type import decimal_pb2
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import duration_pb2, message_factory, timestamp_pb2, wrappers_pb2
from google.protobuf.descriptor_pb2 import (
    DescriptorProto,
    FieldDescriptorProto,
    FileDescriptorProto,
)
from google.protobuf.descriptor_pool import DescriptorPool

_KNOWN = [module.DESCRIPTOR for module in (timestamp_pb2, duration_pb2, wrappers_pb2, decimal_pb2)]


def message(name, *fields, nested=(), enums=(), is_map=False):
    """A field is "[optional|repeated|oneof] type name". They are numbered in their order."""
    found = DescriptorProto(name=name, nested_type=nested)
    if is_map:
        found.options.map_entry = True
    for enum, symbols in enums:
        found.enum_type.add(name=enum, value=[{"name": s, "number": n} for s, n in symbols.items()])
    if any(field.startswith("oneof ") for field in fields):
        found.oneof_decl.add(name="choice")
    for number, text in enumerate(fields, 1):
        *label, kind, key = text.split()
        field = found.field.add(name=key, number=number)
        field.label = field.LABEL_REPEATED if label == ["repeated"] else field.LABEL_OPTIONAL
        if kind.islower():
            field.type = FieldDescriptorProto.Type.Value(f"TYPE_{kind.upper()}")
        else:
            field.type_name = kind
        if label == ["oneof"]:
            field.oneof_index = 0
        if label == ["optional"]:
            field.proto3_optional, field.oneof_index = True, len(found.oneof_decl)
            found.oneof_decl.add(name=f"_{key}")
    return found


def classes(*files, syntax="proto3"):
    """Each file is a list of messages, and imports those before it. Gives a class by its name."""
    pool, names = DescriptorPool(), [known.name for known in _KNOWN]
    for known in _KNOWN:
        pool.AddSerializedFile(known.serialized_pb)
    for i, messages in enumerate(files):
        file = FileDescriptorProto(name=f"shop/{i}.proto", package="shop", syntax=syntax)
        file.MergeFrom(FileDescriptorProto(dependency=names, message_type=messages))
        pool.Add(file)
        names.append(file.name)
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(f"shop.{name}"))


def serializer(server, kind, **conf):
    """Gives a function from a message of the class to its bytes. It fills `headers`, if given."""
    client = SchemaRegistryClient({"url": server.url})
    serialize = ProtobufSerializer(kind, client, {"subject.name.strategy.type": "TOPIC", **conf})
    return lambda each, headers=None: serialize(
        each, SerializationContext("events", MessageField.VALUE, headers)
    )
