"""Numbers written with a decimal comma or with thousands separators."""

import re

import polars as pl

_SIGN = "[-+\u2212]?"
_EXPONENT = "(?:[eE][-+]?[0-9]+)?"
_SPACERS = " \u00a0\u202f\u2009'\u2019"  # separate thousands in some countries, decimals in none
UNIT = "(?:[$€£¥₹%]|R\\$)"
_ADDRESS = r"^(?:[12]?[0-9]{1,2}\.){3}[12]?[0-9]{1,2}$"  # 10.100.100.100 shows no decimal mark
AMBIGUOUS = f"^{_SIGN}[1-9][0-9]{{0,2}}[.,][0-9]{{3}}-?$"


def rewrite(text: pl.Series, decimal: str, thousands: str | None = None) -> pl.Series:
    """Each number in plain form, such as 1400.5. Anything else stays as it is."""
    separators = _separators(decimal, thousands)
    value = pl.col("value")
    plain = value.str.replace_all(_one_of(separators), "") if separators else value
    plain = plain.str.replace(decimal, ".", literal=True).str.replace("\u2212", "-", literal=True)
    plain = plain.str.replace(r"^(.+)-$", "-${1}")
    fits = value.str.contains(_pattern(decimal, separators))
    rewritten = text.to_frame("value").select(pl.when(fits).then(plain).otherwise(value))
    return rewritten.to_series().alias(text.name)


def fits(text: pl.Series, decimal: str, thousands: str | None = None) -> pl.Series:
    """Whether each value is a number when `decimal` is the decimal mark."""
    return text.str.contains(_pattern(decimal, _separators(decimal, thousands)))


def shown_marks(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Whether each value can be read only with a decimal point, and only with a decimal comma."""
    point = fits(text, ".")
    comma = fits(text, ",")
    possible = ~text.str.contains(_ADDRESS)
    return point & ~comma & possible, comma & ~point & possible


def evident_mark(text: pl.Series) -> str | None:
    """The decimal mark shown by the values that can be read in one way only."""
    points, commas = (shown.sum() for shown in shown_marks(text.filter(text.str.contains("[.,]"))))
    if not points and not commas:
        return None
    return "." if points >= commas else ","


def _separators(decimal: str, thousands: str | None) -> str:
    """The characters that may separate thousands."""
    if thousands is not None:
        return _SPACERS if thousands == " " else thousands
    return _SPACERS + ("," if decimal == "." else ".")


def _one_of(characters: str) -> str:
    return "[" + "".join(f"\\u{ord(character):04x}" for character in characters) + "]"


def _pattern(decimal: str, separators: str) -> str:
    """The pattern of a number. SAP and mainframes put the minus last, but 2- may be a grade."""
    unsigned = _unsigned(decimal, separators)
    with_minus_last = f"(?:{_whole(decimal, separators)}){re.escape(decimal)}[0-9]+-"
    return f"^(?:{_SIGN}{unsigned}|{with_minus_last})$"


def _whole(decimal: str, separators: str) -> str:
    """The pattern of a number's whole part, with or without separators of thousands."""
    whole = "[0-9]+"
    if separators:
        gap = _one_of(separators)
        indian = f"[1-9][0-9]?(?:{gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
        whole += f"|[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+"
        if decimal == ".":
            whole += f"|{indian}"
    return whole


def _unsigned(decimal: str, separators: str) -> str:
    whole = _whole(decimal, separators)
    mark = re.escape(decimal)
    return f"(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+){_EXPONENT}"


_AMOUNT = "|".join(_unsigned(mark, _separators(mark, None)) for mark in ".,")
# Wider than what can be read: "$5" and "12%" are refused by name, never taken as levels.
NUMBER_LIKE = (
    f"\\(?{_SIGN}(?:{UNIT}\\s?)?{_SIGN}(?:{_AMOUNT})(?:\\s?{UNIT})?\\)?"
    f"|{_SIGN}(?i:inf|infinity|nan)|(?:{_AMOUNT})-"
)
