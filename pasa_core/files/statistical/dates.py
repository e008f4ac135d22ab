"""Dates and times in Stata, SPSS and SAS: numbers whose display format says what they count.

pyreadstat can convert them too, but it knows only some of the formats, and none of Stata's weeks,
months or quarters.
"""

import re
from collections.abc import Callable
from datetime import date, datetime
from functools import partial

import polars as pl

Conversion = Callable[[pl.Expr], pl.Expr]

_START_OF_1960 = datetime(1960, 1, 1)  # Stata and SAS count from here.
_START_OF_GREGORIAN = datetime(1582, 10, 14)  # SPSS counts from here.
_START_OF_1970 = datetime(1970, 1, 1)
# The first days after each leap second, as the IERS announced them. Stata's %tC counts those.
_AFTER_LEAP_SECONDS = sorted(
    [datetime(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997)]
    + [datetime(year, 7, 1) for year in (2012, 2015)]
    + [datetime(year, 1, 1) for year in range(1973, 1981)]
    + [datetime(year, 1, 1) for year in (1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
)


def _instant(origin: datetime, microseconds_each: int, count: pl.Expr) -> pl.Expr:
    """The time that is `count` units after an origin, or null outside the years 1 to 9999."""
    # A double cannot hold the microseconds since 1582, so the fraction is scaled by itself.
    whole = count.floor().cast(pl.Int64, strict=False) * microseconds_each
    fraction = (count % 1 * microseconds_each).round().cast(pl.Int64, strict=False)
    moment = pl.lit(origin, pl.Datetime("us")) + pl.duration(microseconds=whole + fraction)
    first, last = ((end - origin).total_seconds() * 1e6 for end in (datetime.min, datetime.max))
    return pl.when((count * microseconds_each).is_between(first, last)).then(moment)


def _day_since_1960(days: pl.Expr) -> pl.Expr:
    return _instant(_START_OF_1960, 86_400_000_000, days.floor()).dt.date()


def _day_of_spss(seconds: pl.Expr) -> pl.Expr:
    return _instant(_START_OF_GREGORIAN, 1_000_000, seconds).dt.date()


def _clock_with_leap_seconds(milliseconds: pl.Expr) -> pl.Expr:
    leaps = (
        milliseconds >= ((day - _START_OF_1960).total_seconds() + earlier) * 1000
        for earlier, day in enumerate(_AFTER_LEAP_SECONDS)
    )
    return _instant(_START_OF_1960, 1000, milliseconds - 1000 * pl.sum_horizontal(leaps))


def _new_year(year: pl.Expr) -> pl.Expr:
    in_calendar = pl.when(year.is_between(date.min.year, date.max.year)).then(year)
    return pl.date(in_calendar.cast(pl.Int32, strict=False), 1, 1)


def _period_since_1960(periods_a_year: int, length: tuple[int, str], count: pl.Expr) -> pl.Expr:
    """The first day of a period. Stata's weeks start again on 1 January, and there are 52."""
    steps, unit = length
    within_year = (count.floor() % periods_a_year * steps).cast(pl.Int32, strict=False)
    offset = within_year.cast(pl.String) + unit
    return _new_year(1960 + count // periods_a_year).dt.offset_by(offset)


_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|MINGUO|NENGO"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|WEEK(DATE|DATX|DAY|[UVW])|WORDDAT[EX]"
    r"|([BE]|IS)8601DA|NLDATE[A-Z]*|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|EURDFDT"
)
_SAS: dict[str, Conversion] = {
    _SAS_DAYS: _day_since_1960,
    _SAS_SECONDS: partial(_instant, _START_OF_1960, 1_000_000),
}
_DATES: dict[str, dict[str, Conversion]] = {
    "dta": {
        r"%-?t?d.*": _day_since_1960,
        r"%-?tc.*": partial(_instant, _START_OF_1960, 1000),
        r"%-?tC.*": _clock_with_leap_seconds,
        r"%-?tw.*": partial(_period_since_1960, 52, (1, "w")),
        r"%-?tm.*": partial(_period_since_1960, 12, (1, "mo")),
        r"%-?tq.*": partial(_period_since_1960, 4, (3, "mo")),
        r"%-?th.*": partial(_period_since_1960, 2, (6, "mo")),
    },
    "sav": {
        r"[AEJS]?DATE|QYR|MOYR|WKYR": _day_of_spss,
        r"DATETIME|YMDHMS": partial(_instant, _START_OF_GREGORIAN, 1_000_000),
    },
    "sas7bdat": _SAS,
    "xpt": _SAS,
}
_SINCE_MIDNIGHT = partial(_instant, _START_OF_1970, 1_000_000)
_SAS_TIMES = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|([BE]|IS)8601TM"
_NUMBERS_AS_TIMES: dict[str, dict[str, Conversion]] = {
    "dta": {r"%-?ty.*": _new_year},
    "sav": {r"[DM]?TIME": _SINCE_MIDNIGHT},
    "sas7bdat": {_SAS_TIMES: _SINCE_MIDNIGHT},
    "xpt": {_SAS_TIMES: _SINCE_MIDNIGHT},
}


def format_name(display_format: str) -> str:
    """A format of SAS or SPSS without its width and decimals: DATETIME for datetime20.3."""
    return re.sub(r"[0-9]*\.?[0-9]*$", "", display_format).upper()


def date_conversion(file_format: str, display_format: str) -> Conversion | None:
    """How a variable's numbers become dates or times, if its format says that they are such."""
    return _conversion_among(_DATES[file_format], file_format, display_format)


def time_conversion(file_format: str, display_format: str) -> Conversion | None:
    """The same for a year or a time of day, which is a number unless a model asks for a time."""
    return _conversion_among(_NUMBERS_AS_TIMES[file_format], file_format, display_format)


def converted(numbers: pl.Series, conversion: Conversion) -> pl.Series:
    counts = numbers.cast(pl.Float64).to_frame("count")
    return counts.select(conversion(pl.col("count")).alias(numbers.name)).to_series()


def _conversion_among(
    conversions: dict[str, Conversion], file_format: str, display_format: str
) -> Conversion | None:
    name = display_format if file_format == "dta" else format_name(display_format)
    matching = (each for pattern, each in conversions.items() if re.fullmatch(pattern, name))
    return next(matching, None)
