"""JSON as producers write it. Messages, files and request bodies are all read this way."""

import codecs
import json
import re
from typing import Any

import msgspec
import numpy as np

from pasa_core.basics.limits import MAX_JSON_DEPTH

_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_CLOSING_BRACKETS = {b"{": b"}", b"[": b"]"}
_LONGEST_INTEGER = 4300  # Python refuses to convert more digits.


class TooDeepError(ValueError):
    """The text nests more deeply than the limit, whether or not it is valid."""


def parse_json(text: bytes, max_depth: int = MAX_JSON_DEPTH) -> Any:
    """Parse JSON in UTF-8. Raises `TooDeepError`, or another ValueError if it is not JSON.

    NaN, Infinity and half of an emoji are not JSON, but producers write them. They are read, so
    that they spoil one field at most. A byte order mark is passed over.
    """
    if is_too_deep(text, max_depth):
        raise TooDeepError(f"The JSON is nested more than {max_depth} deep.")
    try:
        return msgspec.json.decode(text)
    except ValueError:
        closing_bracket = _CLOSING_BRACKETS.get(text[:1])
        if closing_bracket is not None and not text.rstrip().endswith(closing_bracket):
            raise  # It was cut short, and no reader is lenient enough for that.
        return _LENIENT.decode(text.removeprefix(codecs.BOM_UTF8).decode())


def is_too_deep(text: bytes, max_depth: int = MAX_JSON_DEPTH) -> bool:
    """Whether brackets outside strings nest too deeply. The text is not parsed, or checked."""
    if len(text) <= 2 * max_depth or text.count(b"{") + text.count(b"[") <= max_depth:
        return False
    # Setting one bit turns [ into { and ] into }.
    characters = np.frombuffer(_STRING.sub(b"", text), np.uint8) | 0x20
    steps = (characters == ord("{")).astype(np.int32) - (characters == ord("}"))
    return bool(np.cumsum(steps).max(initial=0) > max_depth)


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) <= _LONGEST_INTEGER else float(digits)


_LENIENT = json.JSONDecoder(parse_int=_integer)
