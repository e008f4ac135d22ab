"""What producers send, and what each message means."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pasa_core import Model
from tests.support.meanings import meanings
from tests.support.registry import framed

ROW = (1.0, 2.0, "a")
GOOD = '{"y": 1, "x": 2, "g": "a"}'
DECIMAL = {
    "field": "x",
    "name": "org.apache.kafka.connect.data.Decimal",
    "parameters": {"scale": "2"},
}


def with_value(name, text):
    fields = {"y": "1", "x": "2", "g": '"a"', name: text}
    return "{" + ", ".join(f'"{key}": {value}' for key, value in fields.items()) + "}"


MINUS_ONE_AND_A_HALF = with_value("x", '"/2o="')  # −150 in two's complement, with a scale of 2
CASES = [
    (GOOD, [ROW]),
    (json.dumps(json.loads(GOOD), indent=2) + "\n", [ROW]),
    ("\ufeff" + GOOD, [ROW]),
    (f"[{GOOD}, 5, {GOOD}]", [ROW, "not_an_object", ROW]),
    (with_value("extra", '{"deep": [1, NaN, 1e999, "\\ud800"]}'), [ROW]),
    (with_value("extra", '"' + "[" * 200 + '"'), [ROW]),
    (with_value("op", '"u"'), [ROW]),
    (with_value("payload", GOOD.replace("2", "9")), [ROW]),
    (with_value("x", '"3.5"'), [(1, 3.5, "a")]),
    (with_value("x", "true"), [(1, 1, "a")]),
    *((with_value("g", text), [(1, 2, "3")]) for text in ("3", "3.0", '"3"', '"3.0"')),
    (with_value("g", "1"), [(1, 2, "1")]),
    (with_value("g", "true"), [(1, 2, "True")]),
    (with_value("g", '"007"'), [(1, 2, "007")]),
    (with_value("g", '"NA"'), [(1, 2, "NA")]),
    (with_value("g", '"東京"'), [(1, 2, "東京")]),
    (f'{{"schema": null, "payload": {GOOD}}}', [ROW]),
    (
        f'{{"schema": {{"fields": [{json.dumps(DECIMAL)}]}}, "payload": {MINUS_ONE_AND_A_HALF}}}',
        [(1, -1.5, "a")],
    ),
    *((f'{{"op": "{op}", "before": null, "after": {GOOD}}}', [ROW]) for op in "cr"),
    (f'{{"schema": {{}}, "payload": {{"op": "c", "after": {GOOD}}}}}', [ROW]),
    (f'{{"op": "u", "before": {GOOD}, "after": {GOOD}}}', ["change_event"]),
    (f'{{"op": "d", "before": {GOOD}, "after": null}}', ["change_event"]),
    ('{"op": "t", "source": {}}', ["change_event"]),
    (None, ["tombstone"]),
    *(
        (text, ["malformed"])
        for text in ("", "{", GOOD + GOOD, GOOD + "\n" + GOOD, GOOD[:-1] + ",")
    ),
    (with_value("extra", '"?"').encode().replace(b"?", b"\xff"), ["malformed"]),
    *((text, ["not_an_object"]) for text in ("5", "null", "[]", '"text"')),
    (with_value("extra", "[" * 70 + "]" * 70), ["too_deep"]),
    ("[" * 100_000, ["too_deep"]),
    (framed(1, b"abc"), ["needs_registry"]),
    *((text, ["missing"]) for text in ("{}", with_value("x", "null"), with_value("g", '""'))),
    (with_value("x", '"abc"'), ["not_a_number"]),
    *((with_value(name, text), ["wrong_type"]) for name in "xg" for text in ("[1]", "{}")),
    *((with_value("g", f'"{text}"'), ["wrong_type"]) for text in ("\\ud800", "z" * 300)),
    *(
        (with_value("x", text), ["not_finite"])
        for text in ("NaN", '"NaN"', "-Infinity", "1e999", "9" * 5000)
    ),
    *((with_value("x", text), ["too_large"]) for text in ("1e200", "9" * 350)),
    (with_value("y", "11"), ["out_of_bounds"]),
]


@pytest.mark.parametrize(("message", "expected"), CASES, ids=lambda case: ascii(case)[:50])
def test_a_message_alone_and_among_flat_or_nested_ones(message, expected):
    assert meanings([message]) == expected
    for other in (GOOD, with_value("extra", "[]")):
        assert meanings([other] * 5 + [message, other]) == [ROW] * 5 + expected + [ROW]


NUMBERS = st.from_regex(r"-?[0-9]{1,22}(\.[0-9]{0,20})?([eE][-+]?[0-9]{0,4})?", fullmatch=True)
TOKENS = (
    NUMBERS
    | st.floats().map(repr)
    | st.sampled_from(
        ["-0", "-0.0", "true", "tru", "null", '"1_0"', '" 3"', '"é"', '"\t"', "-", ".5", ""]
    )
)


@settings(max_examples=1500)
@given(
    st.lists(st.tuples(st.sampled_from("xxgzé"), TOKENS), max_size=3),
    st.integers(0, 300),
    st.text(' {}",:1\\', max_size=1),
)
def test_the_quick_readers_agree_with_pythons_json_to_the_bit(fields, place, edit):
    text = GOOD[:-1] + "".join(f', "{key}":{token}' for key, token in fields) + "}"
    text = text[:place] + edit + text[place + 1 :]
    try:
        expected = meanings([f"[{json.dumps(json.loads(text))}]"])
    except ValueError:
        expected = ["malformed"]
    for other in (GOOD, with_value("extra", "[]")):
        assert repr(meanings([other] * 5 + [text])[5:]) == repr(expected)


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(CASES), min_size=1, max_size=10),
    st.sampled_from([(), ["extra"], ['a"b']]),
)
def test_neighbours_and_other_models_change_nothing(cases, also):
    assert meanings([m for m, _ in cases], also=also) == [
        each for _, found in cases for each in found
    ]


@settings(max_examples=300)
@given(st.binary(max_size=30) | st.text('{}[]",:xy1. \\\n', max_size=30))
def test_junk_never_shifts_a_row(junk):
    assert meanings([GOOD, junk, GOOD]) == [ROW, *meanings([junk]), ROW]


def test_large_batches_and_messages():
    padded = with_value("extra", f'"{"p" * 900_000}"')
    assert meanings([padded] * 11 + [padded + " " * 200_000, GOOD]) == [ROW] * 11 + [
        "too_long",
        ROW,
    ]


def test_nested_fields_and_transforms():
    messages = [
        '{"y": 1, "a": {"b": {"c": 1}}}',
        '{"y": 1, "a.b.c": 1}',
        '{"y": 1, "a": 5}',
        '{"y": 1, "a": {"b.c": 0}}',
    ]
    assert meanings(messages, Model("y ~ log(a.b.c)")) == [
        (1, 0),
        (1, 0),
        "missing",
        "undefined_transform",
    ]
    assert meanings(['{"y": 1, "x": 1e40, "z": 1e40}'], Model("y ~ x:z")) == ["too_large"]
