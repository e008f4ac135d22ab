"""A message's key, timestamp and headers as columns."""

from pasa_core.data.columns import MESSAGE_HEADER, MESSAGE_KEY, MESSAGE_TIMESTAMP
from tests.support.meanings import field, meanings
from tests.support.messages import Message


def test_each_record_has_its_messages_key_timestamp_and_headers():
    messages = [
        Message("[{}, {}]", [("h", b"old"), ("h", "é".encode())], b"k1", (1, 1_700_000_000_123)),
        Message("{oops", None, b"k2", (1, 5)),
        Message("{}", [("h", None)]),
    ]
    after = ["malformed", "missing"]
    assert field(MESSAGE_KEY, messages) == ["k1", "k1", *after]
    assert field(MESSAGE_HEADER + "h", messages) == ["é", "é", *after]
    assert field(MESSAGE_TIMESTAMP, messages) == [("1700000000123", 1e-3)] * 2 + after


def test_keys_that_differ_are_different_levels():
    keys = [b"\xff", b"\xfe", b"ff", "\ufffdff".encode(), b"\0\0\0\1", b"a" * 999, b"a" * 1000]
    levels = field(MESSAGE_KEY, [Message("{}", key=key) for key in keys])
    assert len(set(levels) - {"wrong_type", "missing"}) == len(keys)


def test_models_that_read_none_pay_for_none():
    class Bare(Message):
        key = timestamp = headers = property(lambda _: 1 / 0)

    assert meanings([Bare('{"y": 1, "x": 2, "g": "a"}')]) == [(1, 2, "a")]
