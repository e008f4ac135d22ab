"""The descriptors of a Protobuf schema and of the files that it imports.

Asked for format=serialized, Confluent's registry gives a FileDescriptorProto in base64. Others give
the schema as it was registered, which is often the text of a .proto file. protoc compiles that.
"""

import base64
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module, resources
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

# Registries know some files without a reference. These modules define them.
_BUILT_IN = {"google/": "google.", "confluent/": "confluent_kafka.schema_registry.confluent."}
# protoc comes with the text of a few more, such as the features of editions.
_OF_PROTOC = re.compile(r"google/protobuf/\w+\.proto")
_IMPORT = re.compile(r"""\bimport\s*(?:public|weak)?\s*["']([^"']+)""")
_OWN_NAME = "the-message-schema.proto"

# Java's serializer long spelled a map's entry out, with an option that protoc does not allow in
# text. It is compiled as a mark, the greatest field number reserved, and then put back.
_MAP_ENTRY_OPTION = re.compile(r"\boption\s+map_entry\s*=\s*(true|false)\s*;")
_MARK = 2**29 - 1


class ProtobufFiles(NamedTuple):
    """A schema's descriptors. Each file comes after those that it imports, so its own is last."""

    files: list[Any]
    # The types that protoc has made for the maps and groups of the schema's text, by full name.
    generated_types: frozenset[str]


def descriptors(text: str, references: Mapping[str, str]) -> ProtobufFiles:
    """Compile or unpack a schema and all that it imports."""
    texts = {**references, _OWN_NAME: text}
    begun = set()
    files: list[Any] = []
    generated: dict[str, frozenset[str]] = {}

    def add(names: Iterable[str]) -> None:
        for name in names:
            if name not in begun:
                begun.add(name)
                if (file := described(name)) is not None:
                    file.name = name
                    files.append(file)

    def described(name: str) -> Any:
        """The file's descriptor, once those that it imports have been added."""
        if (file := _built_in(name)) is None:
            source = _text_of_protoc(name) or texts.get(name)
            if source is None:
                return None  # Whatever needs it says that it is lacking.
            if (file := _serialized(source)) is None:
                add(_IMPORT.findall(source))
                file = _compiled(_MAP_ENTRY_OPTION.sub(_as_mark, source), files)
                generated[name] = frozenset(_generated_types(file))
                _restore_map_entries(file)
        add(file.dependency)
        return file

    add([_OWN_NAME])
    return ProtobufFiles(files, generated.get(_OWN_NAME, frozenset()))


def is_built_in(name: str) -> bool:
    """Whether an imported file is at hand, so that the registry need not be asked for it."""
    return _built_in(name) is not None or _text_of_protoc(name) is not None


def _as_mark(option: re.Match[str]) -> str:
    return f"reserved {_MARK};" if option[1] == "true" else ""


def _all_types(types: Iterable[Any], scope: str) -> Iterator[tuple[str, Any]]:
    """Each message type with its full name, at any depth."""
    for each in types:
        name = f"{scope}.{each.name}" if scope else each.name
        yield name, each
        yield from _all_types(each.nested_type, name)


def _generated_types(file: Any) -> Iterator[str]:
    for name, each in _all_types(file.message_type, file.package):
        if each.options.map_entry:
            yield name
        for field in each.field:
            if field.type == field.TYPE_GROUP:
                yield field.type_name.removeprefix(".")


def _restore_map_entries(file: Any) -> None:
    """Give the types that bear the mark their `map_entry` option back."""
    for _, each in _all_types(file.message_type, file.package):
        is_marked = [reserved.start for reserved in each.reserved_range] == [_MARK]
        if is_marked and {field.name for field in each.field} == {"key", "value"}:
            each.ClearField("reserved_range")
            each.options.map_entry = True


def _text_of_protoc(name: str) -> str | None:
    if not _OF_PROTOC.fullmatch(name):
        return None
    file = resources.files("grpc_tools").joinpath("_proto", name)
    return file.read_text("utf-8") if file.is_file() else None


def _serialized(text: str) -> Any:
    """The descriptor, if the text is one in base64, and otherwise None."""
    try:
        data = base64.b64decode(text, validate=True)
    except ValueError:
        return None
    return FileDescriptorProto.FromString(data)


def _built_in(name: str) -> Any:
    """The descriptor of a file that an installed library defines, or None."""
    for folder, package in _BUILT_IN.items():
        path = name.removeprefix(folder).removesuffix(".proto").split("/")
        if name.startswith(folder) and all(map(str.isidentifier, path)):
            try:
                module = import_module(f"{package}{'.'.join(path)}_pb2")
            except ImportError:
                return None
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
    return None


def _compiled(text: str, imports: list[Any]) -> Any:
    """Compile a .proto file's text with protoc.

    Its imports go in as descriptors, so no name from the registry becomes a path.
    """
    import_module("grpc_tools")
    command = [sys.executable, "-m", "grpc_tools.protoc", "-I.", "--descriptor_set_in=in", "-oout"]
    with TemporaryDirectory() as scratch:
        Path(scratch, _OWN_NAME).write_text(text, "utf-8")
        Path(scratch, "in").write_bytes(FileDescriptorSet(file=imports).SerializeToString())
        run = subprocess.run([*command, _OWN_NAME], cwd=scratch, capture_output=True)
        if run.returncode == 0:
            return FileDescriptorSet.FromString(Path(scratch, "out").read_bytes()).file[0]
    said = run.stderr.decode(errors="replace").strip()[:500]
    if _OWN_NAME not in said:  # It did not come to the schema, which may well be sound.
        raise OSError(f"protoc could not run: {said}")
    raise ValueError(f"protoc refuses it: {said}")
