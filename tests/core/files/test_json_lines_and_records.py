import json

import pytest

from pasa_core.errors import DataError
from pasa_core.files import ReadOptions, open_table


def records(data, **options):
    with open_table(data, ReadOptions(**options)) as table:
        text = "".join(frame.write_ndjson() for frame in table.records())
    return [json.loads(line) for line in text.splitlines()]


def test_json_numbers_in_any_spelling(save, read):
    values = ["1", '"3.5"', "true", "null", '"NA"', "NaN", "Infinity"]
    path = save("".join(f'{{"x": {value}}}\n\n' for value in values))
    assert read(path) == {"x": [1, 3.5, 1, None, None, None, float("inf")]}


def test_nested_dotted_and_late_keys(save, read, small_chunks):
    path = save('{"a.b": 1, "user": null}\n' * 50 + '{"user": {"Age": 30, "tags": [1]}}\n')
    assert read(path, ["a.b", "user.age"]) == {
        "a.b": [1] * 50 + [None],
        "user.age": [None] * 50 + [30],
    }
    assert records(path)[-1]["user"] == {"Age": 30, "tags": [1]}


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ('{"x": "oops"}', "line 101: column 'x' has 'oops'"),
        ('{"x": [1]}', "line 101: 'x' holds a list"),
        ("[1]", "line 101.*not one whole JSON object"),
    ],
)
def test_a_faulty_json_line_is_named(save, read, small_chunks, last, message):
    with pytest.raises(DataError, match=message):
        read(save('{"x": 1}\n\n' * 50 + last))


def test_csv_records_have_their_natural_types(save):
    path = save("n;x;zip;id;ok;g;\n1;1,5;007;9007199254740993;TRUE; a ;\n-1;2;120;1;false;NA;\n")
    found = records(path, na=["-1"])
    assert found == [
        {"n": 1, "x": 1.5, "zip": "007", "id": "9007199254740993", "ok": True, "g": "a"},
        {"n": None, "x": 2, "zip": "120", "id": "1", "ok": False, "g": None},
    ]
    assert type(found[0]["n"]) is int


def test_a_late_decimal_is_not_truncated(save, small_chunks):
    assert records(save("x\n" + "1\n" * 500 + "2.5\n"))[-1] == {"x": 2.5}


def test_a_stray_word_stops_records_until_a_flag_settles_it(save):
    path = save("x\n1\n2\n3+\n")
    with pytest.raises(DataError, match=r"line 4.*'3\+'.*--na.*--keep-na"):
        records(path)
    assert records(path, keep_na=["3+"]) == [{"x": "1"}, {"x": "2"}, {"x": "3+"}]


def test_json_records_keep_digits_and_lose_markers(save):
    path = save('{"id": 9007199254740993, "u": {"x": "NA"}}\n{"id": -1, "u": {"x": 2.5}}\n')
    assert records(path, na=["-1"]) == [
        {"id": 9007199254740993, "u": {"x": None}},
        {"id": None, "u": {"x": 2.5}},
    ]


def test_json_records_keep_digits_beyond_64_bits(save):
    found = records(save('{"id": 123456789012345678901234}\n{"id": 18446744073709551615}\n'))
    assert [str(r["id"]) for r in found] == ["123456789012345678901234", "18446744073709551615"]


def test_records_of_later_files_are_spelled_as_the_first(save):
    paths = [save("a,b\n1,2\n", "1.csv"), save("B,A\n4,3\n", "2.csv")]
    assert records(paths) == [{"a": 1, "b": 2}, {"a": 3, "b": 4}]


def test_records_in_memory_stay_nested():
    data = [{"u": {"x": 1, "y": "a"}, "n": 1}, {"u": {"x": 2, "y": None}, "n": float("nan")}]
    assert records(data) == [data[0], {"u": {"x": 2, "y": None}, "n": None}]


def test_json_records_whose_types_clash_are_kept_as_they_are(save):
    data = [{"a": True}, {"a": 2}, {"a": {"b": 1}}]
    assert records(save("\n".join(map(json.dumps, data)))) == data
