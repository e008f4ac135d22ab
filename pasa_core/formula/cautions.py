"""Formulas that can be fitted, but that seldom mean what they say, or once meant something else."""

from collections.abc import Iterator

from pasa_core.formula.expressions import bare, compared_as, is_long
from pasa_core.formula.syntax import COMPARISONS, Node
from pasa_core.formula.terms import Formula


def about_outcome(formula: Formula) -> Iterator[str]:
    first, links = (outcome := formula.outcome.node).chain("+")
    parts = [first, *(link.args[1] for link in links)]
    if sum(any(node.kind == "name" for node in part.walk()) for part in parts) > 1:
        yield (
            f"The outcome {outcome} is one sum. For successes and failures, write "
            f"cbind({parts[0]}, {parts[1]}) ~ ... with the binomial family. For several outcomes, "
            f"fit a model to each. If you do mean the sum, write I({outcome})."
        )


def about_format_1(formula: Formula) -> Iterator[str]:
    """The comparisons that the consumers of format 1 made in another way."""
    nodes = (node for factor in formula.every_factor for node in factor.node.walk())
    for test in {str(node): node for node in nodes if node.is_binary(*COMPARISONS)}.values():
        if before := _as_before(test):
            yield (
                f"Before the upgrade, {test} {before}. The state holds records read in both "
                "ways. To read them all alike, `pasa state drop` the model."
            )


def _as_before(test: Node) -> str | None:
    sides = [bare(arg) for arg in test.args]
    if any(side.kind == "constant" for side in sides):
        return "took true or false for the name of a field"
    if any(map(is_long, sides)):
        return "compared only the first 16 digits"
    if compared_as(test) == "either":
        return "skipped records with text in these fields, and compared only 16 digits of an id"
    return None
