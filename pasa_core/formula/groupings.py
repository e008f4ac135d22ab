"""The calls that give levels: C(), factor(), relevel(), interaction() and cut()."""

from dataclasses import dataclass
from itertools import pairwise

from pasa_core.errors import FormulaError
from pasa_core.formula.arguments import Arguments, level_in
from pasa_core.formula.syntax import SyntaxNode

WRAPPERS = ("C", "factor", "as.factor", "relevel")
GROUPINGS = (*WRAPPERS, "interaction", "cut")


@dataclass(frozen=True)
class Wrapped:
    """What stands inside C(), factor() and relevel(), and what they say of its levels.

    `only` are the levels of factor(x, levels=...), in order. Any other counts as missing.
    """

    node: SyntaxNode
    reference: str | None = None
    only: tuple[str, ...] = ()


def unwrap(node: SyntaxNode) -> Wrapped:
    """Look inside any nesting of C(), factor() and relevel()."""
    if node.is_call("C"):
        inner = unwrap(_first(node))
        reference = _reference(node) if len(node.args) > 1 else inner.reference
        return Wrapped(inner.node, reference, inner.only)
    if node.is_call("relevel"):
        given = Arguments(node, ("x", "ref"), "relevel(factor(x), ref='b')", needed=2)
        if given["ref"].kind != "string":
            raise given.refuse("R takes a bare number as a position, so the level needs quotes")
        inner = unwrap(given["x"])
        return Wrapped(inner.node, given["ref"].text, inner.only)
    if node.is_call("factor", "as.factor"):
        given = Arguments(node, ("x", "levels"), "factor(x, levels=c('low', 'high'))")
        inner = unwrap(given["x"])
        if "levels" not in given:
            return inner
        if inner.only:
            raise given.refuse("its levels are given twice")
        return Wrapped(inner.node, None, given.levels("levels"))
    return Wrapped(node)


def _first(call: SyntaxNode) -> SyntaxNode:
    if not call.args:
        raise FormulaError(f"{call} needs a column, as in C(x).")
    return call.args[0]


def _reference(call: SyntaxNode) -> str:
    """The level in C(x, ref='a'), C(x, Treatment('a')) or C(x, Treatment(reference='a'))."""
    node = call.args[1]
    if node.is_call("Treatment") and len(node.args) == 1:
        node = node.args[0]
    if node.is_binary("=") and str(node.args[0]) in ("ref", "reference"):
        node = node.args[1]
    if len(call.args) > 2 or (level := level_in(node)) is None:
        raise FormulaError(f"Cannot read {call}. Write C(x), or C(x, ref='level') with quotes.")
    return level


def crossed(call: SyntaxNode) -> tuple[list[SyntaxNode], str]:
    """The variables of interaction(), and what stands between their levels."""
    parts = [arg for arg in call.args if not arg.is_binary("=")]
    named = SyntaxNode("call", call.text, tuple(arg for arg in call.args if arg.is_binary("=")))
    # Combinations that never occur are always dropped, as glm drops them.
    given = Arguments(named, ("sep", "drop"), "interaction(a, b, sep='_')", needed=0)
    if not parts or ("sep" in given and given["sep"].kind != "string"):
        raise FormulaError(f"Cannot read {call}. Write it like interaction(a, b, sep='_').")
    return parts, given["sep"].text if "sep" in given else "."


@dataclass(frozen=True)
class Cut:
    """A call of cut(), which makes a level of each interval between its `breaks`.

    An interval holds its `right` end, or else its left. `ends` is R's include.lowest: both of the
    outermost breaks are then inside.
    """

    x: SyntaxNode
    breaks: tuple[float, ...]
    labels: tuple[str, ...]
    right: bool
    ends: bool

    @staticmethod
    def of(call: SyntaxNode) -> "Cut":
        names = ("x", "breaks", "labels", "include.lowest", "right", "dig.lab")
        given = Arguments(call, names, "cut(x, breaks=c(0, 10, 20, Inf))", needed=2)
        breaks = tuple(sorted(given.numbers("breaks", finite=False)))
        if len(breaks) < 2 or len(set(breaks)) < len(breaks):
            raise given.refuse("it needs two or more breaks, written out, that all differ")
        right = given.flag("right", True)
        ends = given.flag("include.lowest", False)
        labels = _intervals(breaks, given.count("dig.lab", 3, 17), right, ends)
        if "labels" in given:
            labels = given.levels("labels")
        if len(labels) != len(breaks) - 1:
            raise given.refuse(f"its {len(breaks) - 1} intervals need as many labels")
        return Cut(given["x"], breaks, labels, right, ends)


def _intervals(breaks: tuple[float, ...], least: int, right: bool, ends: bool) -> tuple[str, ...]:
    """R's names for the intervals, with `least` digits or as many as tell the breaks apart."""
    tries = (
        [f"{x + 0:.{digits}g}".replace("inf", "Inf") for x in breaks] for digits in range(least, 18)
    )
    names = next(names for names in tries if len(set(names)) == len(names))
    last = len(names) - 2
    return tuple(
        ("(" if right and not (ends and i == 0) else "[")
        + f"{low},{high}"
        + ("]" if right or (ends and i == last) else ")")
        for i, (low, high) in enumerate(pairwise(names))
    )
