"""Tests of dates and times in `where` and in formulas, against pandas."""

import operator
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pasa_core import Block, Model, PasaError, Result, combine, fit

DAYS = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(60) % 15, unit="D"))
Y = pd.Series(np.random.default_rng(0).normal(size=len(DAYS)))
FORMS = {
    "datetime": DAYS,
    "milliseconds": DAYS.astype("datetime64[ms]"),
    "date": DAYS.dt.date,
    "objects": DAYS.astype(object),
    "categories": DAYS.astype("category"),
    "utc": DAYS.dt.tz_localize("UTC"),
    "new york": DAYS.dt.tz_localize("America/New_York"),
    "offset": DAYS.dt.tz_localize(timezone(timedelta(hours=-5))),
    "kolkata": DAYS.dt.tz_localize("Asia/Kolkata"),
    "iso date": DAYS.dt.strftime("%Y-%m-%d"),
    "iso time": DAYS.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "words": DAYS.dt.strftime("%d %b %Y"),
    "epoch": DAYS.astype("datetime64[ms]").astype("int64"),
}
OPERATORS = {
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt},
    **{"<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
TWO = DAYS.isin(pd.to_datetime(["2024-01-02", "2024-01-14"]))
TESTS = {
    **{f"day {sign} '2024-01-05'": test(DAYS, "2024-01-05") for sign, test in OPERATORS.items()},
    "'2024-01-05 00:00' != day": DAYS != "2024-01-05",
    "day != as.Date('2024-01-05')": DAYS != "2024-01-05",
    "day < as.POSIXct('2024-01-05 09:00')": DAYS < "2024-01-05 09:00",
    "as.Date(day) == '2024-01-05'": DAYS == "2024-01-05",
    "date(day) - as.Date('2024-01-01') < 3": DAYS < "2024-01-04",
    "day %in% c('2024-01-02', '2024-01-14')": TWO,
    "day not in ('2024-01-02', 'Jan 14, 2024')": ~TWO,
    "day %in% as.Date(c('2024-01-02', '2024-01-14'))": TWO,
    "date(day) %in% as.Date(c('2024-01-02', '2024-01-14'))": TWO,
}


def table(days, **others):
    return pd.DataFrame({"y": Y, "day": days, **others})


def expect(result, kept):
    assert 0 < result.n == kept.sum()
    assert result["Intercept"].estimate == pytest.approx(Y[kept].mean())
    assert result.warnings == []


@pytest.mark.parametrize("form", FORMS)
def test_every_test_of_every_form_of_a_day(form):
    data = table(FORMS[form])
    for test, kept in TESTS.items():
        expect(fit("y ~ 1", data, where=test), kept)


@pytest.mark.parametrize("form", ["datetime", "date", "iso time", "epoch"])
def test_files_agree_with_tables(form, tmp_path):
    frame = pl.from_pandas(table(FORMS[form]))
    frame.write_csv(tmp_path / "a.csv")
    frame.write_parquet(tmp_path / "a.parquet")
    frame.write_ndjson(tmp_path / "a.jsonl")
    for path in tmp_path.iterdir():
        expect(fit("y ~ 1", path, where="day in ['2024-01-02', '2024-01-14']"), TWO)


@pytest.mark.parametrize("form", ["datetime", "new york", "iso date"])
def test_a_term_keeps_its_name_and_predicts_as_it_was_fitted(form):
    data, inside = table(FORMS[form]), DAYS == "2024-01-05"
    result = fit("y ~ I(day == '2024-01-05')", data)
    assert list(result.params.index) == ["Intercept", "I(day == '2024-01-05')[T.True]"]
    predicted = Result.from_dict(result.to_dict()).predict(data).prediction
    assert predicted.tolist() == pytest.approx(Y.groupby(inside).transform("mean").tolist())


def test_weights_and_clusters_compare_times_too():
    weights = "I(1 + (day == '2024-01-05'))"
    result = fit("y ~ 1", table(DAYS), weights=weights, cluster="I(day == '2024-01-05')")
    mean = np.average(Y, weights=1 + (DAYS == "2024-01-05"))
    assert (result["Intercept"].estimate, result.clusters.count) == (pytest.approx(mean), 2)


@pytest.mark.parametrize("form", ["date", "utc", "iso date", "iso time"])
@pytest.mark.parametrize("own", ["datetime", "iso date"])
def test_two_columns_of_times(own, form):
    data = table(FORMS[own], other=FORMS[form][::-1].to_numpy())
    for sign, test in OPERATORS.items():
        kept = test(DAYS, DAYS[::-1].to_numpy())
        expect(fit("y ~ 1", data, where=f"day {sign} other"), kept)
        expect(fit("y ~ 1", data, where=f"date(day) {sign} other"), kept)


def test_the_order_of_day_and_month_is_needed_only_where_it_decides():
    data = table(DAYS.dt.strftime("%d/%m/%Y"))
    expect(fit("y ~ 1", data, where="day != '05/01/2024'"), DAYS != "2024-01-05")
    expect(fit("y ~ 1", data, where="day != '2024-01-14'"), DAYS != "2024-01-14")
    for days, text in ((data.day, "2024-01-05"), (DAYS, "05/01/2024")):
        with pytest.raises(PasaError, match="date_order"):
            fit("y ~ 1", table(days), where=f"day != '{text}'")
        settled = fit("y ~ 1", table(days), where=f"day != '{text}'", date_order="dmy")
        expect(settled, DAYS != "2024-01-05")


def test_words_and_gaps_among_dates():
    data = table(FORMS["iso time"].mask(Y > 1, "unknown").mask(Y < -1))
    is_day = (DAYS == "2024-01-05") & (Y.abs() <= 1)
    expect(fit("y ~ 1", data, where="day != '2024-01-05'"), ~is_day & (Y >= -1))
    expect(fit("y ~ 1", data, where="day not in ['2024-01-05']"), ~is_day)
    expect(fit("y ~ 1", data, where="day in ['2024-01-05', 'unknown']"), is_day | (Y > 1))
    expect(fit("y ~ 1", table(DAYS.mask(Y > 1)), where="is.na(day)"), Y > 1)


@pytest.mark.parametrize("codes", [["2011-12", "2012-13"], ["1.2.10", "1.2.3"]])
def test_codes_that_look_like_dates_stay_text(codes):
    data = table(np.resize(codes, len(Y)))
    expect(fit("y ~ 1", data, where=f"day != '{codes[0]}'"), data.day != codes[0])


@pytest.mark.parametrize(
    ("form", "test", "words"),
    [
        ("datetime", "day != 'soon'", "not a time"),
        ("iso date", "day != '2024-02-30'", "not a time"),
        ("epoch", "day > 2024-01-05", "Put quotes round it: '2024-01-05'"),
        ("date", "date(day) != 20240105", "Put quotes round it"),
        ("date", "day > as.Date('2024-01-05', format='%F')", "settings of the model"),
        ("date", "day > as.Date('2024-01-05 09:00')", "as.POSIXct"),
    ],
)
def test_what_cannot_be_a_test_of_times_is_refused(form, test, words):
    with pytest.raises(PasaError, match=words):
        fit("y ~ 1", table(FORMS[form]), where=test)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_date_is_its_midnight_and_that_is_said_where_there_are_hours(as_text):
    times = DAYS + pd.to_timedelta(np.arange(len(DAYS)) % 2 * 9, unit="h")
    result = fit(
        "y ~ 1", table(times.astype(str) if as_text else times), where="day != '2024-01-05'"
    )
    assert result.n == (times != "2024-01-05").sum()
    assert "write date(day)" in result.warnings[0]


def test_as_numeric_counts_as_r_does():
    # R: as.numeric(as.Date("2024-01-01")); as.numeric(as.POSIXct("2024-01-01", tz = "UTC"))
    for form, first, step in (("date", 19723, 1), ("utc", 1704067200, 86400)):
        result = fit("as.numeric(day) ~ k", table(FORMS[form], k=np.arange(len(Y)) % 15))
        assert result.params.tolist() == pytest.approx([first, step])


def test_a_stream_goes_on_comparing_text_and_names_the_other_spellings():
    records = table(FORMS["iso time"]).to_dict("records")

    def streamed(where):
        return combine([Block(Model("y ~ 1", where=where)).update(records)])

    as_released = streamed("day != '2024-01-05'")
    assert as_released.n == len(records)
    assert "Test date(day) for the day, as.POSIXct(day)" in as_released.warnings[0]
    for field in ("date(day)", "as.POSIXct(day)"):
        expect(streamed(f"{field} != '2024-01-05'"), DAYS != "2024-01-05")
        expect(streamed(f"{field} %in% c('2024-01-02', '2024-01-14')"), TWO)
    expect(streamed("C(day) != '2024-01-05T00:00:00Z'"), DAYS != "2024-01-05")


EVENINGS = pd.Series(pd.date_range("2024-02-25 21:00", periods=len(Y), tz="America/New_York"))


def test_a_column_keeps_its_own_timezone():
    data = table(EVENINGS)
    for part, right in (("hour", EVENINGS.dt.hour), ("weekday", EVENINGS.dt.day_of_week + 1)):
        result = fit(f"I({part}(day) + y) ~ 1", data)
        assert result["Intercept"].estimate == pytest.approx((right + Y).mean())
        assert result.model.timezone == "America/New_York"
    expect(fit("y ~ 1", data, time="day", since="2024-03-01"), EVENINGS >= "2024-03-01")


def test_a_timezone_other_than_the_column_s_is_mentioned():
    formula, data = "I(hour(day) + y) ~ 1", table(EVENINGS)
    in_utc = pytest.approx((EVENINGS.dt.tz_convert("UTC").dt.hour + Y).mean())
    chosen = fit(formula, data, timezone="UTC")
    as_text = fit(formula, table(EVENINGS.astype(str)))
    nameless = fit(formula, table(EVENINGS.dt.tz_convert(timezone(timedelta(hours=5.5)))))
    streamed = combine([Block(Model(formula)).update(data)])
    for result in (chosen, as_text, nameless, streamed):
        assert result["Intercept"].estimate == in_utc
        assert "days and hours are those of UTC" in " ".join(result.notes + result.warnings)
    offsets = table(FORMS["new york"].astype(str))
    assert "set timezone" in fit("y ~ 1", offsets, where="day != '2024-01-05'").warnings[0]


def test_columns_in_two_timezones_need_a_choice():
    data = table(EVENINGS, other=EVENINGS.dt.tz_convert("Asia/Tokyo"))
    with pytest.raises(PasaError, match="Set timezone"):
        fit("y ~ hour(day) + hour(other)", data)
    assert fit("y ~ 1", data, where="day == other").n == len(data)
