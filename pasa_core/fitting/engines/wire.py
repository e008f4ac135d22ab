"""What workers send each other: MessagePack, with arrays, or else a user's error."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np

from pasa_core import errors
from pasa_core.files import Table
from pasa_core.fitting.workers import one_blas_thread

_VALUE = b"v"
_ERROR = b"e"


def encode(value: object) -> bytes:
    return _VALUE + msgspec.msgpack.encode(value, enc_hook=_from_array)


def decode(piece: bytes, kind: Any) -> Any:
    """The value in a piece. If the piece holds a worker's error instead, that is raised."""
    body = memoryview(piece)[1:]
    if piece.startswith(_ERROR):
        name, message = msgspec.msgpack.decode(body)
        raise getattr(errors, name, errors.DataError)(message)
    return msgspec.msgpack.decode(body, type=kind, dec_hook=_to_array)


def mapped(
    of: Callable[[int, Table], Iterable[tuple[int, object]]], number: int, table: Table
) -> list[tuple[int, bytes]]:
    """Run `of` on one partition, and encode its values, or else the error that it raised.

    An engine would retry a task that raised, and then bury its message in a stack trace.
    """
    table.allow_totals()
    try:
        with _as_in_a_local_fit():
            return [(key, encode(value)) for key, value in of(number, table)]
    except errors.PasaError as error:
        return [(0, _failure(error))]


def reduced(add: Callable[[Iterator[Any]], object], kind: Any, pieces: Iterator[bytes]) -> bytes:
    """Add up encoded pieces into one, passing on any error among them."""
    try:
        with _as_in_a_local_fit():
            return encode(add(decode(piece, kind) for piece in pieces))
    except errors.PasaError as error:
        return _failure(error)


@contextmanager
def _as_in_a_local_fit() -> Iterator[None]:
    with one_blas_thread, np.errstate(all="ignore"):
        yield


def _failure(error: errors.PasaError) -> bytes:
    return _ERROR + msgspec.msgpack.encode([type(error).__name__, str(error)])


def _from_array(value: Any) -> object:
    if isinstance(value, np.generic):
        return value.item()
    return [value.dtype.str, value.shape, value.tobytes()]


def _to_array(kind: type, stored: Any) -> object:
    dtype, shape, data = stored
    return np.frombuffer(data, dtype).reshape(shape)
