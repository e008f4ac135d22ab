"""Warnings about formulas that can be fitted, but that seldom mean what they say."""

import re
from collections.abc import Iterator
from itertools import permutations

from pasa_core.formula.dates import is_day_of_field, looks_like_a_date
from pasa_core.formula.expressions import bare, compared_as, comparisons, is_long, written_levels
from pasa_core.formula.syntax import COMPARISONS, SyntaxNode, has_field, quote
from pasa_core.formula.terms import Formula

# A difference, such as year - age for a cohort, means nothing else in any program.
_JOINING = ("+", "*", "/", "**", "&", "|")
_UNQUOTED_DATE = re.compile(
    r"(19|20)[0-9]{2}([-/])[0-9]{1,2}\2[0-9]{1,2}|[0-9]{1,2}([-/])[0-9]{1,2}\3(19|20)[0-9]{2}"
)


def about_outcome(formula: Formula) -> Iterator[str]:
    """Warn of an outcome such as a + b, which is one sum and not two outcomes."""
    outcome = formula.outcome.node
    first, links = outcome.chain("+")
    parts = [first, *(link.args[1] for link in links)]
    if sum(map(has_field, parts)) > 1:
        yield (
            f"The outcome {outcome} is one sum. For successes and failures, write "
            f"cbind({parts[0]}, {parts[1]}) ~ ... with the binomial family. For several outcomes, "
            f"fit a model to each. If you do mean the sum, write I({outcome})."
        )


def about_cluster(cluster: SyntaxNode) -> Iterator[str]:
    """Warn of a cluster joined by ^, * or +, as in other programs. Here those are arithmetic."""
    for part in cluster.args if cluster.is_call("interaction") else [cluster]:
        joined = joined_fields(part, *_JOINING)
        if len(joined) > 1:
            yield (
                f"cluster computes {part} as one number, so different combinations can fall in "
                f"one cluster. For each combination, write {':'.join(map(str, joined))}. "
                "Clustering in several ways at once is not offered: choose the coarsest. If you "
                f"do mean the arithmetic, write I({part})."
            )


def joined_fields(node: SyntaxNode, *operators: str) -> list[SyntaxNode]:
    """The operands that these operators join.

    It is empty if one is a constant, as in state * 100 + month, which is plainly arithmetic.
    """
    operands = []
    stack = [node]
    while stack:
        part = stack.pop()
        if part.kind == "group" or part.is_binary(*operators):
            stack += reversed(part.args)
        else:
            operands.append(part)
    is_arithmetic = any(part.kind == "binary" or not has_field(part) for part in operands)
    return [] if is_arithmetic else operands


def about_unquoted_dates(node: SyntaxNode) -> Iterator[str]:
    """Warn of a date without quotes: 2026-03-01 is the number 2022."""
    for test in comparisons(node):
        for side, other in permutations(map(bare, test.args)):
            typed = str(side).replace(" ", "") if not has_field(side) else ""
            is_compact = is_day_of_field(other) and re.fullmatch("(19|20)[0-9]{6}", typed)
            if is_compact or _UNQUOTED_DATE.fullmatch(typed):
                yield (
                    f"{other} is compared with {typed} as a number, and not as a date. "
                    f"Put quotes round it: '{typed}'."
                )


def about_constant_tests(node: SyntaxNode) -> Iterator[str]:
    """Warn of a == 1 or 2, in which the 2 is a test of its own, and always true."""
    for part in node.walk():
        if part.is_binary("|", "&") and bare(part.args[0]).is_binary("==", "!="):
            field, value = bare(part.args[0]).args
            other = bare(part.args[1])
            if other.kind == "number" and float(other.text) not in (0, 1):
                yield (
                    f"In {part}, the {other} stands alone and is always true. To test for several "
                    f"values, write {field} %in% c({value}, {other})."
                )


def about_dates_as_text(node: SyntaxNode) -> Iterator[str]:
    """Warn that ts == '2026-03-01' compares text. Only a table shows that ts holds times."""
    dated = {name: text for name, text in written_levels(node) if looks_like_a_date(text)}
    for name, text in dated.items():
        field = quote(name)
        yield (
            f"{field} is tested against {text!r} as text, so the same time in any other spelling "
            f"does not match. Test date({field}) for the day, as.POSIXct({field}) for the "
            f"instant, or C({field}) if you do mean the text."
        )


def about_format_1(formula: Formula) -> Iterator[str]:
    """Warn of the comparisons that the consumers of format 1 made in another way."""
    nodes = (node for factor in formula.every_factor for node in factor.node.walk())
    for test in {str(node): node for node in nodes if node.is_binary(*COMPARISONS)}.values():
        if before := _as_before(test):
            yield (
                f"Before the upgrade, {test} {before}. The state holds records read in both "
                "ways. To read them all alike, `pasa state drop` the model."
            )


def _as_before(test: SyntaxNode) -> str | None:
    """What format 1 did differently in a comparison, or None if it did the same."""
    sides = [bare(arg) for arg in test.args]
    if any(side.kind == "constant" for side in sides):
        return "took true or false for the name of a field"
    if any(map(is_long, sides)):
        return "compared only the first 16 digits"
    if compared_as(test) == "either":
        return "skipped records with text in these fields, and compared only 16 digits of an id"
    return None
