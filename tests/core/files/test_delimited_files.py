import csv
import io
import random

import pytest

from pasa_core.errors import DataError
from pasa_core.files import open_table

CLEAN = "y,price,city\n0,1234.5,Zürich\n1,,São Paulo\n1,-0.25,Köln\n"
EXPECTED = {"y": [0, 1, 1], "price": [1234.5, None, -0.25], "city": ["Zürich", "São Paulo", "Köln"]}
EUROPEAN = "y;price;city\n0;1.234,5;Zürich\n1;NA;São Paulo\n1;-0,25;Köln\n"
LETTERS = 'ab é,,"\n'

SAVED_AS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "spaced thousands": EUROPEAN.replace("1.234", "1\u202f234"),
    "comma thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel hint": "sep=;\n" + EUROPEAN,
    "title": "Sales, by city\nExported 2024\n\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN,
    "title as wide as the data": "Sales, north, 2024\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",Köln", ', "Köln" '),
    "no-break space": CLEAN.replace("o P", "o\u00a0P"),
    "letter case": CLEAN.replace("price", "PRICE"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "row names": '"",y,price,city\n"1",0,1234.5,Zürich\n"2",1,NA,São Paulo\n"3",1,-0.25,Köln\n',
    "write.table": '"y",price,city\n"1",0,1234.5,Zürich\n"2",1,NA,São Paulo\n"3",1,-0.25,Köln\n',
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace("city,", "city"),
    **{marker: CLEAN.replace(",,", f",{marker},") for marker in ("NA", "N/A", "NaN", "null")},
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(save, read, content):
    assert read(save(content), list(EXPECTED)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3\n4,5,6\n", "line 3: expected 2 fields and found 1"),
        ('a,b\n1,"x\ny"\n\n2,3,4\n', "line 5: expected 2 fields and found 3"),
        ('a,b\n1,5" pipe\n2,3,4\n', "line 3: expected 2 fields and found 3"),
        ('a,b\n1,x\n2,"cut', "line 3: a quoted field is never closed"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "line 2: a quoted field is never closed"),
        ("a,b\noops,1\n2,1\n3,1\n", r"line 2: column 'a' has 'oops'.*--na oops.*C\(a\)"),
        ("a,b\n$5,1\n$6,1\n", r"line 2: column 'a' has '\$5'"),
        ("a;b\n1.234;x\n17;y\n", "line 2.*1.234 or 1234.*--decimal"),
        ('a,b\n"1,234",x\n17,y\n', "line 2.*1.234 or 1234.*--thousands"),
        ("a;b\n1,5;x\n2,5;x\n3.5;y\n", "line 4.*'3.5'.*--decimal"),
        ("b,a\nx,1\ny,2\nTotal,3\n", "line 4.*'Total'"),
        ("1\t-1\tx\n0\t3\ty\n", "no header.*--columns"),
        ("u,v\nu,w\n", "--columns"),
        ("a,a\n1,2\n", "2 columns that 'a' could mean"),
        ("a,b\n", "no rows"),
        ("\n \n", "is empty"),
        ("a,b\n1,Москва\n".encode("cp1251"), "line 2.*--encoding"),
        ("a,b\n1,é\n".encode() + b"2,\xe9\n", "line 3.*--encoding"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused_with_the_cause(save, read, content, message):
    with pytest.raises(DataError, match=message):
        read(save(content), ["a"])


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1.234;x\n", {"decimal": "."}, [1.234]),
        ("a;b\n1.234;x\n", {"thousands": "."}, [1234]),
        ("a;b\n1.234;0,5\n", {}, [1234]),
        ("a;b\n1,234;0,5\n", {}, [1.234]),
        ("a,b\n1.234,x\n", {}, [1.234]),
        ("a,ip\n1.234,10.100.100.100\n", {}, [1.234]),
        ("a,b\n\nno,u\nyes,v\n", {}, ["no", "yes"]),
        ("# a,b\n1,2\n", {}, [1]),
        ("b,a\ntotal,1\ntotal,3", {}, [1, 3]),
        ("-1\tx\n-1.0\ty\n3\tz\n", {"columns": ["a", "b"], "na": ["-1"]}, [None, None, 3]),
        ("a,b\n1,2\n", {"columns": ["a", "b"]}, [1]),
        ("a,b\nNA,1\nUS,NA\n,2\n", {"keep_na": ["NA"]}, ["NA", "US", None]),
        ("x,y\na,b\n1,2\n", {"skip_rows": 1}, [1]),
        ("a,2023,2024\nx,1,2\n", {"skip_rows": 0}, ["x"]),
        ("a b\n1 2\n", {"delimiter": "space"}, [1]),
        ("a,b\nМосква,1\n".encode("cp1251"), {"encoding": "cp1251"}, ["Москва"]),
        ("a,b\nTRUE,1\nfalse,oops\n,2\n", {}, [True, False, None]),
        ("a\n1\n\ninf\n", {}, [1, float("inf")]),
        ("b,a\nx,1\nTotal,3\n", {"keep_na": ["Total"]}, [1, 3]),
    ],
)
def test_flags_and_evidence_settle_the_reading(save, read, content, options, expected):
    assert read(save(content), ["a"], **options) == {"a": expected}


def test_any_kind_can_be_asked_of_a_column(save, read):
    path = save("a;b;c\n3,5;TRUE;1\n1.400;False;0\n")
    wanted = {"a": "text", "A": "number", "b": "number", "B": "text", "c": "boolean"}
    assert read(path, wanted) == {
        "a": ["3.5", "1400"],
        "A": [3.5, 1400],
        "b": [1, 0],
        "B": ["true", "false"],
        "c": [True, False],
    }


def test_guesses_are_noted(save):
    notes = open_table(save(("Sales\n" + EUROPEAN).encode("cp1252"))).notes
    assert len(notes) == 3
    assert all(word in " ".join(notes) for word in ("Windows-1252", "1 title", "decimal commas"))


def test_what_comes_late_in_a_long_file_counts(save, read, small_chunks):
    path = save("a;b;c;d\n" + "1;;1.234;?\n" * 300 + "2,5;x;1.234.567;4\n" + "1;y;1;5\n")
    assert open_table(path).kinds(["a", "b", "d"]) == {"a": "number", "b": "text", "d": "number"}
    assert read(path, ["a"])["a"] == [1] * 300 + [2.5, 1]
    assert read(path, ["c"])["c"] == [1234] * 300 + [1234567, 1]


def test_a_late_stray_word_is_named_with_its_line(save, read, small_chunks):
    path = save("Title\r\na,b\r\n" + '1,"x\r\ny"\r\n\r\n' * 200 + "oops,z\r\n")
    with pytest.raises(DataError, match="line 603: column 'a' has 'oops'"):
        read(path)


@pytest.mark.parametrize("seed", range(6))
def test_quoted_fields_come_back_as_the_csv_module_wrote_them(save, read, small_chunks, seed):
    rng = random.Random(seed)
    texts = [f"x{''.join(rng.choices(LETTERS, k=rng.randrange(90)))}x" for _ in range(80)]
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]))
    writer.writerow(["n", "text"])
    for number, text in enumerate(texts):
        if seed % 2 and number % 9 == 0:
            texts[number] = '5" pipe'
            buffer.write(f'{number},5" pipe\n')
        else:
            writer.writerow([number, text])
    assert read(save(buffer.getvalue())) == {"n": list(range(80)), "text": texts}
