"""What an expression may hold, and which fields it reads. `data.evaluation` computes it."""

import re
from collections.abc import Callable, Iterator
from itertools import permutations
from typing import Any, Literal, NamedTuple

import numpy as np

from pasa_core.errors import FormulaError
from pasa_core.formula.arguments import Arguments, is_vector, items, level_in
from pasa_core.formula.bases import BASES, basis_of
from pasa_core.formula.dates import (
    DAY_CALLS,
    INSTANT_CALLS,
    TIME_CALLS,
    is_day_of_field,
    time_argument,
    written_time,
)
from pasa_core.formula.groupings import GROUPINGS, WRAPPERS, Cut, crossed, unwrap
from pasa_core.formula.syntax import COMPARISONS, SyntaxNode
from pasa_core.times.calendar import CALENDAR
from pasa_core.times.spellings import read_one

_STEPS: dict[str, Callable[[Any], Any]] = {
    "floor": np.floor,
    "ceiling": np.ceil,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "as.integer": np.trunc,
    "sign": np.sign,
}
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{"I": np.positive, "log": np.log, "log1p": np.log1p, "log2": np.log2, "log10": np.log10},
    **{"exp": np.exp, "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos},
    **{"as.numeric": np.positive, "as.double": np.positive},
    **_STEPS,
}
EXTREMES = {"pmin": np.minimum, "pmax": np.maximum}
ARITHMETIC = ("+", "-", "*", "/", "**", "//", "%")
LOGIC = ("&", "|")
EQUALITIES = ("==", "!=")
_OTHERS = ("round", "ifelse", "is.na", "as.Date", "as.POSIXct", "offset")
_KNOWN = (*FUNCTIONS, *EXTREMES, *_OTHERS, *GROUPINGS, *BASES, *CALENDAR)
_REFUSED = {
    **dict.fromkeys(("center", "standardize"), "is spelled scale(x) here."),
    **dict.fromkeys(("cr", "cc", "s", "rcs"), "is not offered. For a curve, write ns(x, df=4)."),
    **dict.fromkeys(
        ("ordered", "as.ordered"),
        "asks for polynomial contrasts, which are not offered. "
        "Write factor(x, levels=c('low', 'high')), or C(x) with level_order.",
    ),
    **dict.fromkeys(("min", "max"), "is one number for a whole column. Write pmin() or pmax()."),
    **dict.fromkeys(("mean", "sd"), "needs all the data. Write scale(x), or the number itself."),
    "cbind": "can only be the whole outcome: cbind(successes, failures) ~ x.",
    "c": "lists values, as in x %in% c(1, 2).",
    "seq": "lists values, as in cut(x, breaks=seq(0, 100, by=10)).",
    **dict.fromkeys(("isna", "isnan", "isnull", "is.null", "is.nan"), "is spelled is.na(x) here."),
    "offset": "must be added as a term of its own: y ~ x + offset(log(exposure)).",
}
# From here on a double does not tell neighbouring whole numbers apart.
LARGEST_EXACT_INTEGER = 2**53
# A double holds the powers of ten exactly up to this one.
_MOST_DIGITS = 22


class FieldRead(NamedTuple):
    """One use that a model makes of a field.

    A record that lacks the field is skipped if it is `needed`, or if that leaves an expression
    without a value. The kind `id` is a level among very many, and `presence` asks only whether the
    field has a value. Where the field is tested for being a time that is written out, `versus` is
    that text.
    """

    name: str
    kind: Literal["number", "level", "time", "id", "presence"]
    needed: bool = True
    versus: str | None = None


def bare(node: SyntaxNode) -> SyntaxNode:
    """The expression without the brackets or I() round it."""
    while node.kind == "group" or (node.is_call("I") and len(node.args) == 1):
        node = node.args[0]
    return node


def is_logical(node: SyntaxNode) -> bool:
    """Whether an expression's values are true and false."""
    node = bare(node)
    if node.is_call("ifelse"):
        return all(is_logical(branch) or branch.kind == "constant" for branch in choice(node)[1:])
    if node.is_call("is.na"):
        return True
    return node.is_binary(*COMPARISONS, *LOGIC, "%in%") or (node.kind, node.text) == ("unary", "!")


def is_text(node: SyntaxNode) -> bool:
    """Whether an expression's values are levels rather than numbers."""
    node = bare(node)
    if node.is_call("ifelse"):
        return any(map(is_text, choice(node)[1:]))
    return node.kind == "string" or node.is_call(*GROUPINGS)


def is_long(node: SyntaxNode) -> bool:
    """Whether it is a whole number, written out, that a double would round."""
    digits = node.args[0] if (node.kind, node.text) == ("unary", "-") else node
    whole = digits.kind == "number" and re.fullmatch("[0-9]{16,40}", digits.text)
    return bool(whole) and int(digits.text) >= LARGEST_EXACT_INTEGER


def has_steps(node: SyntaxNode) -> bool:
    """Whether the last digit of a field can change its value by a jump."""
    return any(
        part.is_binary(*COMPARISONS, "%in%", "%", "//") or part.is_call("cut", "round", *_STEPS)
        for part in node.walk()
    )


def asks_for_missing(node: SyntaxNode) -> bool:
    """Whether it holds is.na(). Then & and | follow R, where true | NA is true."""
    return any(part.is_call("is.na") for part in node.walk())


def rounding(call: SyntaxNode) -> tuple[SyntaxNode, int]:
    """The argument of round(), and the number of decimals to keep."""
    given = Arguments(call, ("x", "digits"), "round(x, 2)")
    digits = given.number("digits") or 0
    if digits not in range(-_MOST_DIGITS, _MOST_DIGITS + 1):
        raise given.refuse(f"digits is a whole number from -{_MOST_DIGITS} to {_MOST_DIGITS}")
    return given["x"], int(digits)


def choice(call: SyntaxNode) -> tuple[SyntaxNode, SyntaxNode, SyntaxNode]:
    """The three arguments of ifelse()."""
    given = Arguments(call, ("test", "yes", "no"), "ifelse(x > 0, x, 0)", needed=3)
    return given["test"], given["yes"], given["no"]


def logarithm(call: SyntaxNode) -> list[SyntaxNode]:
    """The argument of log(), and its base if it has one."""
    given = Arguments(call, ("x", "base"), "log(x), or log(x, 2)")
    return [given[name] for name in ("x", "base") if name in given]


def alternatives(test: SyntaxNode) -> list[SyntaxNode]:
    """The tests that a membership stands for: x %in% c(1, 2) gives x == 1 and x == 2."""
    right = test.args[1]
    listed = items(right)
    if right.is_call(*TIME_CALLS) and len(right.args) == 1:  # as.Date(c('2026-03-01', ...))
        listed = tuple(SyntaxNode("call", right.text, (item,)) for item in items(right.args[0]))
    if not listed or any(level_in(item) is None and written_time(item) is None for item in listed):
        raise FormulaError(f"Cannot read {test}. Write the values out: x %in% c('a', 'b').")
    return [SyntaxNode("binary", "==", (test.args[0], item)) for item in listed]


def compared_as(test: SyntaxNode) -> Literal["number", "level", "either", "time", "day"]:
    """How a comparison reads its two sides.

    "either" is for two fields, which are compared as numbers if both are, and else as levels.
    """
    left, right = sides = [bare(arg) for arg in test.args]
    kinds = {left.kind, right.kind}
    equality = test.text in EQUALITIES
    has_written = "string" in kinds or any(written_time(side) is not None for side in sides)
    if has_written and any(map(is_day_of_field, sides)):
        return "day"
    can_be_times = all(s.kind in ("name", "string") or s.is_call(*TIME_CALLS) for s in sides)
    if can_be_times and any(s.is_call(*INSTANT_CALLS) or written_time(s) for s in sides):
        return "time"
    if kinds == {"name", "string"} and not equality:
        return "time"
    if not any(map(is_text, sides)):
        return "either" if equality and kinds == {"name"} else "number"
    if equality and all(is_text(s) or s.kind == "name" or level_in(s) is not None for s in sides):
        return "level"
    has_weekday = any(side.is_call("weekday") for side in sides)
    hint = " Days of the week are numbers, from 1 for Monday." if has_weekday else ""
    raise FormulaError(f"Cannot compute {test}. Test text like x == 'text'.{hint}")


def comparisons(node: SyntaxNode) -> Iterator[SyntaxNode]:
    """Every comparison in a formula or an expression, with those that %in% stands for."""
    for part in node.walk():
        if part.is_binary(*COMPARISONS):
            yield part
        elif part.is_binary("%in%") and lists_values(part.args[1]):
            yield from alternatives(part)


def lists_values(node: SyntaxNode) -> bool:
    """Whether this right side makes %in% a test. Among terms, a %in% b is an interaction."""
    if node.is_call(*TIME_CALLS) and len(node.args) == 1:
        node = node.args[0]
    return is_vector(node) or node.kind in ("string", "number")


def time_equality(test: SyntaxNode) -> FieldRead | None:
    """The read of a test such as ts == as.Date('2026-03-01'), or None for any other test."""
    if test.text in EQUALITIES:
        for field, other in permutations(map(bare, test.args)):
            if field.kind == "name" and (text := written_time(other)) is not None:
                return FieldRead(field.text, "time", needed=False, versus=text)
    return None


def _tests_of_text(node: SyntaxNode) -> Iterator[tuple[str, SyntaxNode, str]]:
    """How each test against text compares, its other side, and the text."""
    for test in comparisons(node):
        for text, other in permutations(map(bare, test.args)):
            if text.kind == "string":
                yield compared_as(test), other, text.text


def written_times(node: SyntaxNode) -> Iterator[str]:
    """The times written in an expression, as in ts >= '2026-03-01' or as.Date('2026-03-01').

    That of a `time_equality` is left out, since it may leave the order of day and month open.
    """
    yield from (text for how, _, text in _tests_of_text(node) if how in ("time", "day"))
    stack = [node]
    while stack:
        part = stack.pop()
        if part.is_binary("%in%"):
            stack += alternatives(part)
        elif (text := written_time(part)) is not None:
            yield text
        elif not (part.is_binary(*EQUALITIES) and time_equality(part)):
            stack += part.args


def local_time_fields(node: SyntaxNode) -> Iterator[str]:
    """The fields whose timezone matters.

    It matters for their days or hours, and for a test against a time written without an offset.
    """
    for part in node.walk():
        if part.is_call(*CALENDAR, *DAY_CALLS):
            yield from (arg.text for arg in part.args if arg.kind == "name")
    for test in comparisons(node):
        if compared_as(test) == "time":
            parts = list(test.walk())
            if any(part.kind == "string" and read_one(part.text).is_local for part in parts):
                yield from (part.text for part in parts if part.kind == "name")


def written_levels(node: SyntaxNode) -> Iterator[tuple[str, str]]:
    """The field and the text in tests such as code == '250.10'."""
    tests = _tests_of_text(node)
    return ((side.text, text) for how, side, text in tests if (how, side.kind) == ("level", "name"))


def _optional(reads: Iterator[FieldRead]) -> Iterator[FieldRead]:
    return (read._replace(needed=False) for read in reads)


def _cannot_compute(node: SyntaxNode) -> FormulaError:
    return FormulaError(
        f"Cannot compute {node}. Use arithmetic, comparisons, or a test like x == 'text'."
    )


def number_reads(node: SyntaxNode) -> Iterator[FieldRead]:
    """The reads that an expression needs as numbers. It refuses what cannot be computed."""
    first, links = node.chain(*ARITHMETIC, *LOGIC)
    if links:
        may_lack = links[-1].text in LOGIC and asks_for_missing(node)
        for operand in (first, *(link.args[1] for link in links)):
            yield from _optional(number_reads(operand)) if may_lack else number_reads(operand)
    elif node.kind == "name":
        yield FieldRead(node.text, "number")
    elif node.kind in ("group", "unary"):
        yield from number_reads(node.args[0])
    elif node.kind == "call":
        yield from _call_reads(node)
    elif node.is_binary(*COMPARISONS, "%in%"):
        yield from _test_reads(node)
    elif node.kind not in ("number", "constant"):
        raise _cannot_compute(node)


def level_reads(node: SyntaxNode) -> Iterator[FieldRead]:
    """The reads that an expression needs as levels."""
    if node.kind == "name":
        yield FieldRead(node.text, "level")
    elif not is_text(node):
        yield from number_reads(node)
    elif (node := bare(node)).is_call(*WRAPPERS):
        yield from level_reads(unwrap(node).node)
    elif node.is_call("cut"):
        yield from number_reads(Cut.of(node).x)
    elif node.is_call("interaction"):
        for part in crossed(node)[0]:
            yield from level_reads(part)
    elif node.is_call("ifelse"):
        test, *branches = choice(node)
        yield from number_reads(test)
        for branch in branches:
            yield from _optional(level_reads(branch))


def _test_reads(test: SyntaxNode) -> Iterator[FieldRead]:
    """The reads of a comparison, or of %in%."""
    if test.args[0].is_binary(*(["%in%"] if test.text == "%in%" else COMPARISONS)):
        raise FormulaError(f"{test} chains comparisons. Join them: (0 < x) & (x < 1).")
    if test.text == "%in%":  # As in R, a missing value is simply not among those listed.
        one_of_each_way = {_way_of_reading(alt.args[1]): alt for alt in alternatives(test)}
        for alternative in one_of_each_way.values():
            yield from _optional(_test_reads(alternative))
        return
    if equality := time_equality(test):
        yield equality
        return
    how, sides = compared_as(test), [bare(arg) for arg in test.args]
    for side in sides:
        if how in ("time", "day") and side.kind == "string":
            continue
        if how == "time" and side.kind == "name":
            yield FieldRead(side.text, "time", needed=False)
        elif how == "either":
            yield FieldRead(side.text, "number", needed=False)
            yield FieldRead(side.text, "id", needed=False)
        else:
            yield from level_reads(side) if how == "level" else number_reads(side)
        if how == "number" and side.kind == "name" and any(map(is_long, sides)):
            yield FieldRead(side.text, "id", needed=False)


def _way_of_reading(item: SyntaxNode) -> tuple[object, ...]:
    """The items of %in% that agree in this need the same reads."""
    return item.kind, is_long(item), written_time(item)


def _call_reads(call: SyntaxNode) -> Iterator[FieldRead]:
    """The reads of a call that gives numbers. Any other call is refused."""
    name = call.text.removeprefix("np.")
    if name in TIME_CALLS:
        if (argument := time_argument(call)).kind == "name":
            yield FieldRead(argument.text, "time", needed=False)
        return
    if name in _REFUSED:
        raise FormulaError(f"{name}() {_REFUSED[name]}")
    if name not in _KNOWN:
        raise FormulaError(f"Unknown function {name}(). Use {', '.join(_KNOWN)}.")
    if name in GROUPINGS:
        raise FormulaError(
            f"{name}() gives levels, not numbers. It must be a term of its own, or part of an "
            "interaction."
        )
    if name in CALENDAR:
        if [arg.kind for arg in call.args] != ["name"]:
            raise FormulaError(f"Cannot read {call}. It takes one field, as in {name}(ts).")
        yield FieldRead(call.args[0].text, "time", needed=False)
    elif name == "is.na":
        yield from _presence_reads(call)
    elif name == "ifelse":
        test, *branches = choice(call)
        yield from number_reads(test)
        for branch in branches:
            yield from _optional(number_reads(branch))
    else:
        for operand in _operands(call, name):
            yield from number_reads(operand)


def _presence_reads(call: SyntaxNode) -> Iterator[FieldRead]:
    if len(call.args) != 1:
        raise FormulaError(f"is.na() takes one argument, but {call} gives {len(call.args)}.")
    asked = bare(call.args[0])
    if asked.kind == "name":
        yield FieldRead(asked.text, "presence", needed=False)
    else:
        yield from _optional(level_reads(asked))


def _operands(call: SyntaxNode, name: str) -> list[SyntaxNode]:
    """The arguments of a numeric function that are computed, once their number is checked."""
    if name in BASES:
        if basis_of(call).width > 1:
            raise FormulaError(
                f"{name}() gives several columns. It must be a term of its own, or part of an "
                "interaction."
            )
        return [basis_of(call).x]
    if name == "log":
        return logarithm(call)
    if name == "round":
        return [rounding(call)[0]]
    if name in EXTREMES and (len(call.args) < 2 or any(map(is_vector, call.args))):
        raise FormulaError(f"{name}() takes two or more arguments, as in {name}(x, 10).")
    if name in FUNCTIONS and len(call.args) != 1:
        raise FormulaError(f"{name}() takes one argument, but {call} gives {len(call.args)}.")
    return list(call.args)
