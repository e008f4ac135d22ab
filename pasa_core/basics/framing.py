"""The envelope round every stored binary value: a kind, a format version and a checksum."""

import struct
import zlib
from typing import Annotated, TypeVar

import msgspec

from pasa_core.errors import NewerFormatError, StateError

FORMAT = 3

Count = Annotated[int, msgspec.Meta(ge=0)]

_HEADER = struct.Struct("<4s4sHQI")  # "PASA", kind, format, payload's length, CRC-32
_Content = TypeVar("_Content")


def _checksum(kind: bytes, version: int, payload: bytes | memoryview) -> int:
    return zlib.crc32(payload, zlib.crc32(kind + version.to_bytes(2, "little")))


def seal(kind: bytes, content: object, version: int = FORMAT) -> bytes:
    """The content as MessagePack, in an envelope. `kind` is four bytes that say what it is."""
    payload = msgspec.msgpack.encode(content)
    checksum = _checksum(kind, version, payload)
    return _HEADER.pack(b"PASA", kind, version, len(payload), checksum) + payload


def checksum_of(sealed: bytes) -> int:
    """The checksum that an envelope states, without checking it."""
    return int(_HEADER.unpack_from(sealed)[4])


def kind_of(sealed: bytes) -> bytes:
    """The kind that an envelope states, without checking it."""
    return sealed[4:8]


def sealed_length(data: bytes) -> int:
    """Where the first of several sealed values ends."""
    return _HEADER.size + int(_HEADER.unpack_from(data)[3]) if len(data) >= _HEADER.size else 0


def damaged(why: str) -> StateError:
    """The error to raise for stored state that fails a check."""
    return StateError(f"The stored state is damaged: {why}.")


def verify(kind: bytes, data: bytes) -> memoryview:
    """The payload, if the envelope is sound."""
    if len(data) < _HEADER.size:
        raise damaged("it is cut short")
    magic, stated_kind, version, length, checksum = _HEADER.unpack_from(data)
    payload = memoryview(data)[_HEADER.size :]
    if magic != b"PASA":
        raise damaged("it is not PASA state")
    if version > FORMAT:
        raise NewerFormatError(
            f"The stored state has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade PASA."
        )
    if (
        stated_kind != kind
        or len(payload) != length
        or _checksum(kind, version, payload) != checksum
    ):
        raise damaged("its checksum does not match")
    return payload


def unseal(kind: bytes, data: bytes, shape: type[_Content]) -> _Content:
    """The content that `seal` wrote, if the envelope is sound and it has this shape."""
    return unpack(verify(kind, data), shape)


def unpack(payload: bytes | memoryview, shape: type[_Content]) -> _Content:
    """Decode MessagePack, and report anything of another shape as damage."""
    try:
        return msgspec.msgpack.decode(payload, type=shape)
    except (ValueError, msgspec.MsgspecError, RecursionError) as error:
        raise damaged(str(error)) from error
