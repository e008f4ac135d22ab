import datetime as dt
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from pasa_core import fit
from pasa_core.errors import DataError
from pasa_core.files import open_table
from pasa_core.files.workbooks import extent

HEADER = ["shop", "price", "open", "day"]
BODY = [
    ["north", 1.234, True, dt.date(2026, 1, 2)],
    ["north", 1 / 3e12, False, dt.date(2026, 1, 3)],
    ["south", "#DIV/0!", True, None],
    ["007", 1500, True, dt.datetime(2026, 1, 4, 5, 6)],
]
EXPECTED = {
    "shop": ["north", "north", "south", "007"],
    "price": [1.234, pytest.approx(1 / 3e12, rel=1e-15, abs=0), None, 1500],
    "open": [True, False, True, True],
    "day": ["2026-01-02", "2026-01-03", None, "2026-01-04T05:06:00"],
}
LAYOUTS = {
    "plain": ([HEADER, *BODY], []),
    "titles": ([["Sales"], ["Exported", 2026], [], HEADER, *BODY], ["A1:D1"]),
    "away from the corner": ([[], [], *([None, None, *row] for row in [HEADER, *BODY])], []),
    "merged headers": (
        [["shop", "Figures", None, "day"], [None, "price", "open", None], *BODY],
        ["A1:A2", "B1:C1", "D1:D2"],
    ),
    "merged values": ([HEADER, *BODY], ["A2:A3"]),
    "a header two rows tall": ([HEADER, [], *BODY], [f"{column}1:{column}2" for column in "ABCD"]),
    "a last row two rows tall": ([HEADER, *BODY], [f"{column}5:{column}6" for column in "ABCD"]),
}


@pytest.fixture
def workbook(tmp_path):
    def write(merged=(), **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            for cells in merged:
                sheet.merge_cells(cells)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return write


@pytest.mark.parametrize(("rows", "merged"), LAYOUTS.values(), ids=LAYOUTS)
def test_a_sheet_as_people_lay_it_out(workbook, read, rows, merged):
    assert read(workbook(merged, Sales=rows)) == EXPECTED


@pytest.mark.parametrize("merged", [["A1:B1"], ["A1:B1", "A2:B3", "A4:B4", "A5:B5"]])
def test_a_column_that_is_two_cells_wide(workbook, read, merged):
    rows = [[shop, None, *others] for shop, *others in [HEADER, *BODY]]
    assert read(workbook(merged, Sales=rows), HEADER) == EXPECTED


def test_a_header_with_one_name_over_two_columns(workbook, read):
    rows = [["name", None, "y"], ["Ada", "Byron", 1], ["Alan", "Turing", 2]]
    assert read(workbook(["A1:B1"], S=rows), ["name", "y"]) == {
        "name": ["Ada", "Alan"],
        "y": [1, 2],
    }


def test_years_under_a_merged_heading_are_no_row(workbook, read):
    path = workbook(["A1:A2", "B1:C1"], Sales=[["id", "Sales"], [None, 2025, 2026], [1, 5, 6]])
    assert read(path) == {"id": [1], "2025": [5], "2026": [6]}


def test_the_first_sheet_with_content_is_read_unless_one_is_named(workbook, read):
    path = workbook(Blank=[], One=[["a"], [1]], Two=[["a"], [2]])
    assert read(path) == {"a": [1]}
    assert "--sheet" in open_table(path).notes[0]
    assert read(path, sheet="two") == read(path, sheet="3") == {"a": [2]}
    with pytest.raises(DataError, match=r"no sheet 'Too'\. Did you mean 'Two'"):
        read(path, sheet="Too")


def test_a_row_of_totals_is_refused_with_its_number(workbook, read):
    rows = [[], ["shop", "y"], ["a", 10.5], ["b", 20.25], ["c", 31], [None, 61.75]]
    with pytest.raises(DataError, match="sheet 'S', line 6 seems to be a row of totals"):
        read(workbook(S=rows))


def test_a_decimal_comma_in_text_leaves_number_cells_alone(workbook, read):
    path = workbook(S=[["a"], [1.234], ["2,5"]])
    with pytest.raises(DataError, match=r"has '2,5'.*--decimal"):
        read(path)
    assert read(path, decimal=",") == {"a": [1.234, 2.5]}
    assert read(workbook(S=[["a"], [7], ["2,5"], ["1.234"]])) == {"a": [7, 2.5, 1234]}


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([5.5, 7.25, "6,211"], [5.5, 7.25, 6.211]),
        ([5.5, 7.25, "6.211"], [5.5, 7.25, 6.211]),
        ([5500.5, 7250, "6,211"], [5500.5, 7250, 6211]),
        ([5500.5, 7250, "6.211"], [5500.5, 7250, 6211]),
        ([5, 7, "6,211"], [5, 7, 6.211]),
        (["5,5", "7,25", "6,211"], [5.5, 7.25, 6.211]),
    ],
)
def test_a_numeral_in_text_is_judged_by_its_own_column(workbook, read, cells, expected):
    rows = [["a", "b"], *([cell, 1.125] for cell in cells)]
    assert read(workbook(S=rows)) == {"a": expected, "b": [1.125] * 3}


@pytest.mark.parametrize("numeral", ["6,211", "6.211"])
@pytest.mark.parametrize("others", [[5.5, 7250.5], ["5", "7"]])
def test_a_numeral_in_text_that_nothing_settles_is_refused(workbook, read, others, numeral):
    path = workbook(S=[["a", "b"], *([cell, 1.5] for cell in [*others, numeral])])
    with pytest.raises(DataError, match=r"line 4.*could be 6\.211 or 6211"):
        read(path)
    assert read(path, ["b"]) == {"b": [1.5] * 3}
    assert read(path, decimal=numeral[1])["a"] == [*map(float, others), 6.211]


@pytest.mark.parametrize("value", [dt.timedelta(hours=30), dt.time(0, 30)])
def test_durations_are_no_factor_unless_asked(workbook, read, value):
    path = workbook(S=[["took", "y"], [value, 1], [dt.timedelta(minutes=5), 2]])
    with pytest.raises(DataError, match="'took' holds durations"):
        fit("y ~ took", path)
    assert read(path, {"took": "text"}) == {"took": [str(value), "0:05:00"]}


def test_serial_dates_are_read_with_their_own_unit(workbook):
    """In a spreadsheet, 1 January 2026 is day 46023. It is a Thursday."""
    hours = np.arange(0, 240, 7)
    rows = [[46023 + hour / 24, hour % 24 + 100 * ((3 + hour // 24) % 7 + 1)] for hour in hours]
    path = workbook(S=[["ts", "y"], *rows])
    result = fit("y ~ hour(ts) + weekday(ts)", path, time_unit="excel")
    assert [c.estimate for c in result.coefficients] == pytest.approx([0, 1, 100], abs=1e-8)
    assert "set time_unit to excel" in " ".join(fit("y ~ hour(ts)", path, time_unit="d").warnings)
    since_1970 = {"ts": [20454, 20455, 20457], "y": [1, 2, 2]}
    assert "excel" not in " ".join(fit("y ~ weekday(ts)", since_1970, time_unit="d").warnings)


@pytest.fixture
def open_document(tmp_path):
    """Write an .ods file. Each sheet is a list of rows, as XML."""

    def write(**sheets):
        prefix = "urn:oasis:names:tc:opendocument:xmlns"
        spaces = "".join(f' xmlns:{name}="{prefix}:{name}:1.0"' for name in ("office", "table"))
        tables = "".join(
            f'<table:table table:name="{name}">{"".join(rows)}</table:table>'
            for name, rows in sheets.items()
        )
        body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
        with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            document = f"<office:document-content{spaces}>{body}</office:document-content>"
            archive.writestr("content.xml", document)
        return tmp_path / "a.ods"

    return write


def ods_row(*cells, times=1):
    return (
        f'<table:table-row table:number-rows-repeated="{times}">{"".join(cells)}</table:table-row>'
    )


def ods_cell(value=None, **counts):
    attributes = [f'table:number-{name.replace("_", "-")}="{n}"' for name, n in counts.items()]
    if isinstance(value, str):
        attributes.append(f'office:value-type="string" office:string-value="{value}"')
    elif value is not None:
        attributes.append(f'office:value-type="float" office:value="{value}"')
    return f"<table:table-cell {' '.join(attributes)}/>"


def test_the_merged_cells_of_open_document(open_document, read):
    margin, covered = ods_cell(columns_repeated=2), "<table:covered-table-cell/>"
    rows = [
        ods_row(ods_cell(), times=3),
        ods_row(margin, ods_cell("Sales", columns_spanned=2), covered),
        ods_row(margin, ods_cell("shop"), ods_cell("y")),
        ods_row(margin, ods_cell("north", rows_spanned=3), ods_cell(1)),
        ods_row(margin, covered, ods_cell(2), times=2),
        ods_row(margin, ods_cell(), ods_cell(3)),
        ods_row(ods_cell(columns_repeated=1024), times=1_048_000),  # as LibreOffice ends a sheet
    ]
    assert read(open_document(S=rows)) == {"shop": ["north"] * 3 + [None], "y": [1, 2, 2, 3]}


@pytest.mark.parametrize(
    "far",
    [
        [ods_row(ods_cell(), times=10**6), ods_row(ods_cell(columns_repeated=999), ods_cell(1))],
        [ods_row(ods_cell(1, columns_repeated=1000), times=10**6)],
        [ods_row(ods_cell(1, columns_repeated=10**9))],
    ],
)
def test_a_huge_sheet_of_open_document_is_refused_even_if_it_is_not_read(open_document, read, far):
    path = open_document(Small=[ods_row(ods_cell("y")), ods_row(ods_cell(1))], Huge=far)
    with pytest.raises(DataError, match=r"the limit is.*stray cell"):
        read(path)


def test_a_stray_cell_within_the_limit_is_refused_too(tmp_path, read):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"], book.active["J900000"] = "a", 1, "oops"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match=r"900,000 rows and 10 columns, but only 3 rows"):
        read(tmp_path / "a.xlsx")


def test_a_cell_in_the_far_corner_is_refused_before_loading(tmp_path, read):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["A2"] = "a", 1
    book.active["XFD1048576"].number_format = "0.0"
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx") == {"a": [1]}
    book.active["XFD1048576"] = 2
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match=r"1,048,576 rows and 16,384 columns.*30,000,000 cells"):
        read(tmp_path / "a.xlsx")


@pytest.mark.parametrize("ending", ["/>", " />", "></c>", ">\n</c>"])
def test_a_cell_that_is_only_formatted_is_empty_however_it_is_written(ending):
    xml = f'<c r="B2"><v>1</v></c><c r="XFD1048576" s="1"{ending}</row>'
    with zipfile.ZipFile(io.BytesIO(), "w") as archive:
        archive.writestr("sheet", xml)
        found = extent._extent(archive, "sheet")
    assert (found.last_row, found.last_column) == (2, 2)


def test_a_workbook_that_unpacks_too_far(workbook, read, monkeypatch):
    monkeypatch.setattr(extent, "MAX_WORKBOOK_BYTES", 1 << 20)
    with pytest.raises(DataError, match="limit for a workbook is 1 MiB"):
        read(workbook(S=[[f"{k}" + "x" * 30_000] for k in range(40)]))
