"""Which of a Protobuf schema's types a message has.

Between the schema's id and the body stand a count and that many indexes: the type's place in its
file, and then in each type around it. They are zigzag varints, and a lone 0 means the first type.
Older clients wrote them without zigzag, or left them out.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

_LEAST_TAG = 8  # No field has the number 0, so no body starts with less.


class Reading(NamedTuple):
    name: str
    length: int  # of the indexes


class MessageIndexes:
    def __init__(self, file: Any) -> None:
        """`file` is a FileDescriptorProto."""
        self._names = dict(_types(file.message_type, (), file.package))
        # Where the two spellings differ in length, the longer takes a body's first byte for an
        # index. That names a type only if one is nested so far down a list.
        self.may_be_ambiguous = any(i >= _LEAST_TAG for path in self._names for i in path[1:])

    def readings(self, data: bytes) -> list[Reading]:
        """Every way in which the data could start."""
        if data[:1] == b"\0":
            return [Reading(self._names[0,], 1)] if (0,) in self._names else []
        found = [
            Reading(self._names[path], length)
            for path, length in (_path(data, zigzag=True), _path(data, zigzag=False))
            if path in self._names
        ]
        if len(self._names) == 1:
            found += [Reading(name, 0) for name in self._names.values()]
        return [
            each for each in found if not data[each.length :] or data[each.length] >= _LEAST_TAG
        ]


def _types(types: Any, path: tuple[int, ...], scope: str) -> Iterator[tuple[tuple[int, ...], str]]:
    for i, each in enumerate(types):
        if not each.options.map_entry:
            name = f"{scope}.{each.name}" if scope else each.name
            yield (*path, i), name
            yield from _types(each.nested_type, (*path, i), name)


def _path(data: bytes, zigzag: bool) -> tuple[tuple[int, ...], int]:
    """The indexes and their length in bytes. There are none if the data cannot be read so."""
    numbers: list[int] = []
    number = shift = 0
    for length, byte in enumerate(data[:128], 1):  # Types nest 32 deep at most.
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append((number >> 1) ^ -(number & 1) if zigzag else number)
            number = shift = 0
            if len(numbers) > numbers[0]:
                return tuple(numbers[1:]), length
    return (), 0
