"""The descriptors of a Protobuf schema and of the files that it imports.

Asked for format=serialized, Confluent's registry gives a FileDescriptorProto in base64. Others give
the schema as it was registered, which is often the text of a .proto file. protoc compiles that.
"""

import base64
import re
import subprocess
import sys
from collections.abc import Iterable, Mapping
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

# Registries know some files without a reference. These modules define them.
_BUILT_IN = {"google/": "google.", "confluent/": "confluent_kafka.schema_registry.confluent."}
_IMPORT = re.compile(r"""\bimport\s*(?:public|weak)?\s*["']([^"']+)""")
_OWN_NAME = "the-message-schema.proto"


def descriptors(text: str, references: Mapping[str, str]) -> list[Any]:
    """Each file comes after those that it imports, so the schema's own is the last."""
    texts, begun = {**references, _OWN_NAME: text}, set()
    files: list[Any] = []

    def add(names: Iterable[str]) -> None:
        for name in names:
            if name in begun:
                continue
            begun.add(name)
            file = _built_in(name) or (_serialized(texts[name]) if name in texts else None)
            if file is not None:
                add(file.dependency)
            elif name in texts:
                add(_IMPORT.findall(texts[name]))
                file = _compiled(texts[name], files)
            else:
                continue  # Whatever needs it says that it is lacking.
            file.name = name
            files.append(file)

    add([_OWN_NAME])
    return files


def _serialized(text: str) -> Any:
    try:
        data = base64.b64decode(text, validate=True)
    except ValueError:
        return None
    return FileDescriptorProto.FromString(data)


def _built_in(name: str) -> Any:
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
    """Imports go in as descriptors, so no name from the registry becomes a path."""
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
