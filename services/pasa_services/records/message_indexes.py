"""Which of a Protobuf schema's types a message has.

Between the schema's id and the body stand a count and that many indexes: the type's place in its
file, and then in each type around it. They are zigzag varints, and a lone 0 means the first type.
Older clients wrote them without zigzag, or left them out.

Producers count places in two ways. Java's counts the messages that the schema's text shows. Others
count those of protoc's descriptor, which also has a type for each map and each group.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

_LEAST_TAG = 8  # No field has the number 0, so no body starts with less.

_Indexes = tuple[int, ...]


class CandidateType(NamedTuple):
    """A type that a message may have, and the bytes that its indexes then take."""

    name: str
    length: int  # of the indexes


class MessageIndexes:
    """Finds the types that a message's indexes may name."""

    def __init__(self, file: Any, generated_types: Collection[str]) -> None:
        """Number the types of a FileDescriptorProto, whose text lacks the `generated_types`."""
        names = defaultdict(set)
        for uncounted in ((), generated_types):
            for path, name in _types(file.message_type, (), file.package, uncounted):
                names[path].add(name)
        self._names = {path: sorted(found) for path, found in names.items()}
        # Where the two spellings differ in length, the longer takes a body's first byte for an
        # index. That names a type only if one is nested so far down a list.
        self.may_be_ambiguous = any(i >= _LEAST_TAG for path in self._names for i in path[1:])

    def candidates(self, data: bytes) -> list[CandidateType]:
        """A type for every way in which the start of the data can be read as indexes."""
        if data[:1] == b"\0":
            return [CandidateType(name, 1) for name in self._names.get((0,), ())]
        found = [
            CandidateType(name, length)
            for path, length in (
                _read_indexes(data, zigzag=True),
                _read_indexes(data, zigzag=False),
            )
            for name in self._names.get(path, ())
        ]
        if len(self._names) == 1:
            found += [CandidateType(name, 0) for name in self._names[0,]]
        return [
            each for each in found if not data[each.length :] or data[each.length] >= _LEAST_TAG
        ]

    def disputed(self) -> Iterator[bytes]:
        """The indexes, in both spellings, for which the two ways of counting name two types."""
        for path, names in self._names.items():
            if len(names) > 1:
                numbers = (len(path), *path)
                yield b"".join(_varint(2 * number) for number in numbers)
                yield b"".join(_varint(number) for number in numbers)


def _types(
    types: Any, path: _Indexes, scope: str, uncounted: Collection[str]
) -> Iterator[tuple[_Indexes, str]]:
    """The indexes and the full name of each type that a message can have."""
    index = 0
    for each in types:
        name = f"{scope}.{each.name}" if scope else each.name
        if name in uncounted:
            continue
        if not each.options.map_entry:
            yield (*path, index), name
            yield from _types(each.nested_type, (*path, index), name, uncounted)
        index += 1


def _varint(number: int) -> bytes:
    if number < 0x80:
        return bytes([number])
    return bytes([number & 0x7F | 0x80]) + _varint(number >> 7)


def _read_indexes(data: bytes, zigzag: bool) -> tuple[tuple[int, ...], int]:
    """The indexes and their length in bytes. There are none if the data cannot be read so."""
    numbers: list[int] = []
    number = shift = 0
    for length, byte in enumerate(data[:128], 1):  # Types nest 32 deep at most.
        number |= (byte & 0x7F) << shift
        shift += 7
        if byte < 0x80:
            numbers.append((number >> 1) ^ -(number & 1) if zigzag else number)
            number = shift = 0
            if len(numbers) > numbers[0]:  # The first number counts those that follow.
                return tuple(numbers[1:]), length
    return (), 0
