"""Stata, SPSS and SAS files: their rows, their text, their dates and their value labels."""

import datetime as dt
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from pasa_core import fit
from pasa_core.errors import DataError
from pasa_core.files import open_table
from pasa_core.files.statistical import dataset
from tests.support.processes import ROOT

SAS_FOLDER = Path(os.environ.get("PASA_TEST_SAS", ROOT.parent / "shared/data/sas"))
LABELS = {"size": {1: "small", 2: "large", 3: "huge"}, "mood": {1: "low", 5: "high"}}
SURVEY = {"size": ["large", "small", None, "huge"], "mood": [1, 3, 5, None]}
WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda *given, **more: pyreadstat.write_sav(*given, compress=True, **more),
    "sas7bdat": pyreadstat.write_sas7bdat,
    "xpt5": lambda *given, **more: pyreadstat.write_xport(*given, file_format_version=5, **more),
    "xpt8": pyreadstat.write_xport,
}


@pytest.fixture
def stata(tmp_path):
    """Write a frame with pandas, which shares no code with the reader."""

    def write(frame, name="a.dta", **settings):
        frame.to_stata(tmp_path / name, write_index=False, **settings)
        return tmp_path / name

    return write


@pytest.fixture
def sizes(shops):
    return shops.assign(size=[1, 2, 3] * 8)


def estimates(result):
    return [coefficient.estimate for coefficient in result.coefficients]


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("rows", [30, 31])
def test_every_row_arrives_once_across_batches(tmp_path, read, monkeypatch, writer, rows):
    monkeypatch.setattr(dataset, "_VALUES_A_BATCH", 20)
    columns = {"n": [float(row) for row in range(rows)], "g": [f"é{row}" for row in range(rows)]}
    WRITERS[writer](pd.DataFrame(columns), tmp_path / "a")
    assert read(tmp_path / "a") == columns
    assert max(map(len, open_table(tmp_path / "a").batches({"n": "number"}))) == 20


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, read, writer):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["x", "y"])
    WRITERS[writer](frame, tmp_path / "a")
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-5003])
    with pytest.raises(DataError, match="truncated"):
        read(tmp_path / "a")


@pytest.mark.skipif(not SAS_FOLDER.is_dir(), reason="set PASA_TEST_SAS to parso's test files")
@pytest.mark.parametrize("batch", [7, 1000])
def test_the_rows_that_sas_deleted_are_left_out(read, monkeypatch, batch):
    """The file is from epam/parso. It stores 37 rows, of which 5 are marked as deleted."""
    monkeypatch.setattr(dataset, "_VALUES_A_BATCH", batch)
    values = read(SAS_FOLDER / "all_rand_normal_with_deleted2.sas7bdat", ["x1"])["x1"]
    assert len(values) == len(set(values)) == 32


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_transport_file(tmp_path, read, version):
    frame = pd.DataFrame({"x": [1.5, np.nan, -3], "g": ["a", "", "bb"]})
    pyreadstat.write_xport(frame, tmp_path / "a", file_format_version=version)
    assert read(tmp_path / "a") == {"x": [1.5, None, -3], "g": ["a", None, "bb"]}
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-70])
    with pytest.raises(DataError, match="truncated"):
        read(tmp_path / "a")


@pytest.mark.parametrize("writer", ["xpt5", "xpt8"])
def test_one_of_the_datasets_in_a_transport_file_is_picked(tmp_path, save, read, writer):
    WRITERS[writer](pd.DataFrame({"x": [1.0, 2.0]}), tmp_path / "one", table_name="VISITS")
    WRITERS[writer](pd.DataFrame({"z": [3.0]}), tmp_path / "two", table_name="LABS")
    without_library_header = (tmp_path / "two").read_bytes()[240:]
    path = save((tmp_path / "one").read_bytes() + without_library_header, "both.xpt")
    with pytest.raises(DataError, match=r"2 datasets: VISITS, LABS\. Pick one with --sheet"):
        read(path)
    assert read(path, sheet=1) == {"x": [1, 2]}
    assert read(path, sheet="labs") == {"z": [3]}


@pytest.mark.parametrize(
    "settings",
    [{"version": 114}, {"version": 117}, {"version": 118}, {"version": 119, "convert_strl": ["g"]}],
)
def test_accented_text_of_stata_is_whole(stata, read, settings):
    columns = {"g": ["Région 1", "Région 2", "Åre"]}
    assert read(stata(pd.DataFrame(columns), **settings)) == columns


def test_an_encoding_can_be_named(stata, read):
    path = stata(pd.DataFrame({"city": ["Омск".encode("cp1251").decode("latin-1")]}), version=117)
    assert read(path, encoding="cp1251") == {"city": ["Омск"]}


@pytest.mark.parametrize(
    ("unit", "days"),
    [
        ("td", ["1959-12-31", "2024-02-29"]),
        ("tw", ["1959-12-24", "2024-01-08"]),
        ("tm", ["1959-11-01", "2024-12-01"]),
        ("tq", ["1959-10-01", "2024-04-01"]),
        ("th", ["1959-07-01", "2024-01-01"]),
    ],
)
def test_a_period_of_stata_is_its_first_day(stata, read, unit, days):
    path = stata(pd.DataFrame({"t": pd.to_datetime([*days, None])}), convert_dates={"t": unit})
    assert read(path, {"t": "text"}) == {"t": [*days, None]}


@pytest.mark.parametrize(
    ("writer", "display_format", "stored", "expected"),
    [
        # Stata's manual gives this number for this time.
        ("dta", "%tcDDmonCCYY_HH:MM", 1_479_735_722_213, "2006-11-21 13:42:02.213"),
        ("dta", "%tC", 1_479_735_745_213, "2006-11-21 13:42:02.213"),
        ("dta", "%-tdMonth_dd,_CCYY", 18_630, "2011-01-03"),
        ("dta", "%dD_m_Y", 18_630, "2011-01-03"),
        ("dta", "%ty", 2011, "2011-01-01"),
        ("xpt8", "MONYY7.", 18_630, "2011-01-03"),
        ("sas7bdat", "E8601DA10.", 18_630, "2011-01-03"),
        ("sas7bdat", "DTDATE9.", 1_609_682_400, "2011-01-03 14:00"),
        ("sas7bdat", "TIME8.", 50_400, "1970-01-01 14:00"),
        ("sav", "MOYR8", 141_428 * 86_400, "1970-01-01"),
        ("sav", "DATETIME23.2", 141_428 * 86_400 + 1.25, "1970-01-01 00:00:01.25"),
    ],
)
def test_a_display_format_makes_a_time(tmp_path, read, writer, display_format, stored, expected):
    frame = pd.DataFrame({"t": [stored, np.nan]})
    WRITERS[writer](frame, tmp_path / "a", variable_format={"t": display_format})
    time, missing = read(tmp_path / "a", {"t": "time"})["t"]
    assert isinstance(time, dt.date)
    assert (pd.Timestamp(time), missing) == (pd.Timestamp(expected), None)


def test_a_year_of_stata_is_a_number(stata, read):
    path = stata(pd.DataFrame({"t": pd.to_datetime(["2011-01-01"])}), convert_dates={"t": "ty"})
    assert read(path) == {"t": [2011]}


def test_spss_labels_and_missing_codes(tmp_path, read):
    frame = pd.DataFrame({"size": [2, 1, 9, 3], "mood": [1, 3, 5, -8]})
    missing = {"size": [9], "mood": [{"lo": -9, "hi": -1}]}
    path = tmp_path / "a"
    pyreadstat.write_sav(frame, path, variable_value_labels=LABELS, missing_ranges=missing)
    assert read(path) == SURVEY
    assert open_table(path).declared_levels("size") == ["small", "large", "huge"]
    assert read(path, {"size": "number"}) == {"size": [2, 1, None, 3]}
    assert read(path, ["size"], na=["3"]) == {"size": ["large", "small", None, None]}


def test_stata_labels_and_missing_codes(tmp_path, read):
    frame = pd.DataFrame({"size": [2, 1, "a", 3], "mood": [1, 3, 5, "z"]})
    labels = {**LABELS, "size": {**LABELS["size"], "a": "refused"}}
    missing = {"size": ["a"], "mood": ["z"]}
    path = tmp_path / "a"
    pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values=missing)
    assert read(path) == SURVEY


def test_two_codes_with_one_label_stay_apart(tmp_path, read):
    labels = {"g": {1: "other", 2: "other"}}
    pyreadstat.write_sav(pd.DataFrame({"g": [1, 2]}), tmp_path / "a", variable_value_labels=labels)
    assert read(tmp_path / "a") == {"g": ["other (1)", "other (2)"]}


def test_a_label_can_be_marked_as_missing(stata, read):
    path = stata(pd.DataFrame({"size": [1, 3], "mood": [5, 2]}), value_labels=LABELS)
    numbers = {"size": "number", "mood": "number"}
    assert read(path, numbers, na=["huge", "high"]) == {"size": [1, None], "mood": [None, 2]}


@pytest.mark.parametrize("where", ["size != 2", "size != 'large'", "size %in% c(1, 3)"])
def test_a_labelled_factor_is_selected_by_code_or_by_label(stata, sizes, where):
    result = fit("y ~ size", stata(sizes, value_labels={"size": LABELS["size"]}), where=where)
    expected = smf.ols("y ~ C(size)", sizes[sizes["size"] != 2]).fit().params
    assert [c.term for c in result.coefficients] == ["Intercept", "size[T.huge]"]
    np.testing.assert_allclose(estimates(result), expected)


def test_labels_that_are_numerals_do_not_stand_in_for_the_codes(stata, sizes):
    path = stata(sizes, value_labels={"size": {1: "30", 2: "20", 3: "10"}})
    result = fit("y ~ I(size == '30') + x:I(size + 0)", path)
    expected = smf.ols("y ~ I(size == 1) + x:size", sizes).fit().fittedvalues
    np.testing.assert_allclose(result.predict(path)["prediction"], expected)


def test_a_labelled_scale_as_the_outcome_is_its_codes(stata, sizes):
    result = fit("size ~ x", stata(sizes, value_labels={"size": LABELS["size"]}))
    np.testing.assert_allclose(estimates(result), smf.ols("size ~ x", sizes).fit().params)
    assert "3 for 'huge'" in result.notes[0]


@pytest.mark.parametrize(
    ("labels", "success"),
    [({1: "Yes", 2: "No"}, 1), ({0: "Yes", 1: "No"}, 1), ({1: "lived", 2: "died"}, 2)],
)
def test_which_label_is_the_success(stata, shops, labels, success):
    low, high = labels
    frame = shops.assign(answer=[low, low, high] * 8)
    result = fit("answer ~ x", stata(frame, value_labels={"answer": labels}), "binomial")
    expected = smf.logit("won ~ x", frame.assign(won=1 * (frame.answer == success))).fit(disp=0)
    np.testing.assert_allclose(estimates(result), expected.params, rtol=1e-6)
    assert ("set outcome_levels" in " ".join(result.warnings)) == ("died" in labels.values())


@pytest.mark.parametrize("later", ["with a new code", "without labels", "as CSV"])
@pytest.mark.parametrize("order", [1, -1])
def test_waves_that_are_not_all_labelled_are_all_read_as_codes(stata, save, read, later, order):
    labels = {"size": LABELS["size"]}
    first = stata(pd.DataFrame({"size": [1, 2]}), "1.dta", value_labels=labels)
    second = stata(
        pd.DataFrame({"size": [1, 4]}), value_labels=labels if later == "with a new code" else None
    )
    second = save("size\n1\n4\n") if later == "as CSV" else second
    values = read([first, second][::order], {"size": "text"})["size"]
    assert sorted(map(int, values)) == [1, 1, 2, 4]


def test_waves_that_disagree_on_a_label_get_a_warning(stata, sizes):
    first = stata(sizes, "1.dta", value_labels={"size": LABELS["size"]})
    second = stata(sizes, "2.dta", value_labels={"size": LABELS["size"] | {1: "tiny"}})
    assert "1 is 'tiny'" in " ".join(fit("y ~ size", [first, second]).warnings)
    assert "value labels" not in " ".join(fit("y ~ size", [first, first]).warnings)


def test_a_model_of_codes_predicts_for_a_labelled_file(stata, sizes):
    result = fit("y ~ C(size)", sizes)
    predicted = result.predict(stata(sizes, value_labels={"size": LABELS["size"]}))
    np.testing.assert_allclose(predicted["prediction"], sizes.groupby("size").y.transform("mean"))
