"""Times in an expression: the calls that make a time of a field or of text, and the tests of them.

By itself, ts == '2026-03-01' compares text, and stored state rests on that. A fit to a table knows
which columns hold times, so it writes found_time() or found_date() round what has to be read as
one. Those two mean as.POSIXct() and date(), but the names of terms leave them out.
"""

import re

from pasa_core.errors import FormulaError
from pasa_core.formula.syntax import FOUND_DATE, FOUND_TIME, SyntaxNode
from pasa_core.times.spellings import read_one

DAY_CALLS = ("date", "as.Date", FOUND_DATE)
INSTANT_CALLS = ("as.POSIXct", FOUND_TIME)
TIME_CALLS = (*DAY_CALLS, *INSTANT_CALLS)
# These can be read as dates, but are as often a season, a version or a product's code.
_CODE_LIKE = re.compile(r"[0-9]{4}-[0-9]{2}|[0-9]{1,2}[-.][0-9]{1,2}[-.][0-9]{2}")


def time_argument(call: SyntaxNode) -> SyntaxNode:
    """The field or the text that one of the `TIME_CALLS` reads."""
    if [arg.kind for arg in call.args] not in (["name"], ["string"]):
        raise FormulaError(
            f"Cannot read {call}. It takes one field, as in {call.text}(ts), or one time in "
            "quotes. The timezone and the order of day and month are settings of the model."
        )
    argument = call.args[0]
    if call.is_call(*DAY_CALLS) and argument.kind == "string" and ":" in argument.text:
        raise FormulaError(f"{call} names a day. For a time of day, write as.POSIXct({argument}).")
    return argument


def written_time(node: SyntaxNode) -> str | None:
    """The text of a time that is written out, such as as.Date('2026-03-01')."""
    if node.is_call(*TIME_CALLS) and (argument := time_argument(node)).kind == "string":
        return argument.text
    return None


def is_day_of_field(node: SyntaxNode) -> bool:
    """Whether it is a call such as date(ts)."""
    return node.is_call(*DAY_CALLS) and written_time(node) is None


def looks_like_a_date(text: str) -> bool:
    """Whether the text can hardly be anything but a date, with or without a time of day."""
    return read_one(text).is_time and not _CODE_LIKE.fullmatch(text.strip())
