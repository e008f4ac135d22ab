"""Rows that are no observations, and numbers that would pass for levels or for words."""

import numpy as np
import pandas as pd
import pytest

from pasa_core import ReadOptions, fit
from pasa_core.errors import DataError


@pytest.fixture
def named(shops):
    return shops.assign(shop=list("abc") * 8)[["shop", "x", "y"]]


def summary(frame, label, statistic):
    return pd.DataFrame([{"shop": label, **frame[["x", "y"]].agg(statistic)}])


def saved(path, *parts):
    table = pd.concat(parts)
    (table.to_excel if path.suffix == ".xlsx" else table.to_csv)(path, index=False)
    return path


def about_summaries(result):
    return [warning for warning in result.warnings if "summary of other rows" in warning]


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize("is_on_top", [False, True])
@pytest.mark.parametrize(
    ("label", "statistic"),
    [
        ("Mean", "mean"),
        ("Mean value", "mean"),
        ("Mittelwert:", "mean"),
        ("Std. Dev.", "std"),
        ("MEDIAN", "median"),
        ("Max", "max"),
        ("Total (all shops)", "sum"),
    ],
)
def test_a_summary_at_either_end_is_refused(named, tmp_path, name, is_on_top, label, statistic):
    row = summary(named, label, statistic).round(3)
    path = saved(tmp_path / name, *([row, named] if is_on_top else [named, row]))
    with pytest.raises(DataError, match=rf"line {2 if is_on_top else 26} .*--keep-na Total"):
        fit("y ~ x", path)
    assert fit("y ~ x", path, options=ReadOptions(keep_na="Total")).n == 25


def test_summaries_under_a_long_table_are_refused(named, tmp_path, small_chunks):
    rows = [summary(named, label, label.lower()) for label in ("Min", "Max", "Std")]
    with pytest.raises(DataError, match="line 26 is labelled 'Min'"):
        fit("y ~ x", saved(tmp_path / "a.csv", named, *rows))


@pytest.mark.parametrize("label", ["", "All shops"])
def test_totals_under_the_header_need_no_known_label(named, tmp_path, small_chunks, label):
    with pytest.raises(DataError, match=r"line 2 .*sum of all below"):
        fit("y ~ x", saved(tmp_path / "a.csv", summary(named, label, "sum"), named))


@pytest.mark.parametrize("label", ["", "Keskiarvo"])
def test_a_row_of_exact_means_needs_no_known_label(named, tmp_path, label):
    with pytest.raises(DataError, match="mean of all above"):
        fit("y ~ x", saved(tmp_path / "a.csv", named, summary(named, label, "mean")))


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_subtotals_get_a_warning(named, tmp_path, name):
    parts = []
    for shop, rows in named.groupby("shop"):
        parts += [rows, summary(rows, f"{shop} Total", "sum")]
    (warning,) = about_summaries(fit("y ~ x", saved(tmp_path / name, *parts)))
    assert "line 10 is labelled 'a Total'" in warning


def test_a_mean_of_only_some_rows_gets_a_warning(named, tmp_path):
    path = saved(tmp_path / "a.csv", named, summary(named[:5], "Average", "mean"))
    assert about_summaries(fit("y ~ x", path))


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("level", ["Average", "SD", "Max", "Total"])
def test_a_level_that_is_spelled_like_a_summary_is_none(tmp_path, level, is_sorted):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": rng.choice([level, "other", "third"], 600)})
    frame = frame.assign(x=rng.integers(1, 6, 600), y=rng.integers(95, 101, 600))
    path = saved(tmp_path / "a.csv", frame.sort_values("g") if is_sorted else frame)
    for formula in ("y ~ x", "y ~ g"):
        result = fit(formula, path)
        assert (result.n, about_summaries(result)) == (600, [])


def test_a_pupil_called_max_may_have_the_top_score(save):
    assert fit("score ~ 1", save("name,score\nAda,100\nBob,71\nEva,85\nMax,100\n")).n == 4


def test_numbers_as_spreadsheets_and_keyboards_leave_them(save, read):
    assert read(save("a,b\n２．５,１\n#DIV/0!,２\n3,３\n")) == {"a": [2.5, None, 3], "b": [1, 2, 3]}


@pytest.mark.parametrize(
    ("first", "cause"),
    [("(6.5)", "number in brackets"), ("$6", "number with a unit"), ("kg", "row of units")],
)
def test_the_cause_of_an_unreadable_number_is_named(save, read, first, cause):
    with pytest.raises(DataError, match=cause) as raised:
        read(save(f"a,b\n{first},1\n2,2\n3,3\n"))
    assert ("--na" in str(raised.value)) == (first == "kg")


def test_an_empty_column_is_named(save):
    with pytest.raises(DataError, match="'x' is missing in every row"):
        fit("y ~ x", save("x,y\n,1\nNA,2\n"))


def test_a_minus_may_come_last(save, read):
    assert read(save("a;b\n1.234,5-;2\n0,25;3\n"), ["a"]) == {"a": [-1234.5, 0.25]}
    with pytest.raises(DataError, match="If its minus comes last, write -2"):
        read(save("grade\n1\n2-\n3-\n4-\n"))


@pytest.mark.parametrize(
    ("spelling", "what"),
    [("0:{:02}:00", "durations"), ("2026-01-{:02}", "dates"), ("{} kg", "numbers with a unit")],
)
def test_measurements_that_became_levels_get_a_warning(spelling, what):
    data = {"x": [spelling.format(1 + row % 30) for row in range(90)], "y": list(range(90))}
    assert f"30 levels, but seems to hold {what}" in " ".join(fit("y ~ x", data).warnings)
    assert "seems to hold" not in " ".join(fit("y ~ C(x)", data).warnings)
