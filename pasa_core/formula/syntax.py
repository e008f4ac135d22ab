"""Formula text to a tree, with R's operator precedence.

The parser is our own because importing formulaic's loads pandas, which takes longer than
fitting a million rows.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pasa_core.errors import FormulaError
from pasa_core.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH

_LETTER = r"[A-Za-z_]|[^\x00-\x7f\s]"
_NAME = rf"(?:{_LETTER})(?:{_LETTER}|[0-9.])*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>{_NAME}) | `(?P<quoted>[^`]+)`
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|//|%%|[<>=!]=|[-+*/%^:<>&|~(),=.]) | (?P<other>\S)""",
    re.VERBOSE,
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SYNONYMS = {"^": "**", "%%": "%"}
_PRECEDENCE = {
    **{"~": 1, "=": 2, "|": 3, "&": 4, **dict.fromkeys(COMPARISONS, 5), "+": 6, "-": 6},
    **{"*": 7, "/": 7, "//": 7, "%": 7, ":": 8, "**": 10},
}
_UNARY = 9


@dataclass(frozen=True, eq=False)
class Node:
    """One of: name, number, string, dot, group, call, unary or binary."""

    kind: str
    text: str
    args: tuple["Node", ...] = ()
    depth: int = 1

    def __str__(self) -> str:
        """The spelling that statsmodels uses in term names."""
        match self.kind:
            case "name":
                return quote(self.text)
            case "string":
                return f'"{self.text}"' if "'" in self.text else f"'{self.text}'"
            case "call" | "group":
                return f"{self.text}({', '.join(map(str, self.args))})"
            case "unary":
                return f"{self.text}{self.args[0]}"
            case "binary":
                return ("=" if self.text == "=" else f" {self.text} ").join(map(str, self.args))
        return self.text


def quote(name: str) -> str:
    """A column's name as a formula must spell it."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def fill_dot(text: str, columns: Sequence[str]) -> str:
    """Replace R's `.` by every column that the outcome does not use."""
    used = {node.text for node in _tokens(text.partition("~")[0]) if node.kind == "name"}
    others = " + ".join(quote(name) for name in columns if name and name not in used) or "1"
    return _TOKEN.sub(lambda found: f"({others})" if found[0] == "." else found[0], text)


def parse(text: str) -> Node:
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Use fewer terms or shorter names."
        )
    parser = _Parser(text)
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


def _tokens(text: str) -> Iterator[Node]:
    for found in _TOKEN.finditer(text):
        kind = str(found.lastgroup)
        if kind == "other":
            raise FormulaError(
                f"Unexpected {found[0]!r} at character {found.start() + 1} of the formula. "
                "Close any quotes, and put backticks round an awkward name."
            )
        if kind == "symbol":
            yield Node(kind, _SYNONYMS.get(found[0], found[0]))
        elif kind in ("quoted", "string"):
            yield Node("name" if kind == "quoted" else kind, found[0][1:-1])
        else:
            yield Node(kind, found[0])


def _too_deep() -> FormulaError:
    return FormulaError(f"The formula nests more than {MAX_FORMULA_DEPTH} deep. Simplify it.")


def _branch(kind: str, text: str, *args: Node) -> Node:
    return Node(kind, text, args, 1 + max((arg.depth for arg in args), default=0))


def shallow(node: Node) -> Node:
    """The node, if it is safe to walk by recursion. A long sum of terms is not."""
    if node.depth > MAX_FORMULA_DEPTH:
        raise _too_deep()
    return node


class _Parser:
    def __init__(self, text: str) -> None:
        self._ahead = [Node("symbol", ""), *reversed(list(_tokens(text)))]

    def _accept(self, symbol: str) -> bool:
        found = (self._ahead[-1].kind, self._ahead[-1].text) == ("symbol", symbol)
        if found:
            self._ahead.pop()
        return found

    def _unexpected(self, wanted: str) -> FormulaError:
        token = self._ahead[-1]
        found = repr(token.text) if token.text or token.kind != "symbol" else "its end"
        return FormulaError(
            f"The formula has {found} where {wanted} should be. Write it like "
            "'y ~ x + C(group)', with backticks round names that hold spaces or symbols."
        )

    def expect(self, symbol: str) -> None:
        if not self._accept(symbol):
            raise self._unexpected(repr(symbol) if symbol else "an operator")

    def expression(self, floor: int, nesting: int) -> Node:
        if nesting > MAX_FORMULA_DEPTH:
            raise _too_deep()
        left = self._operand(nesting + 1)
        while (token := self._ahead[-1]).kind == "symbol":
            precedence = _PRECEDENCE.get(token.text, 0)
            if precedence <= floor:
                break
            self._ahead.pop()
            right = self.expression(precedence - (token.text == "**"), nesting + 1)
            left = _branch("binary", token.text, left, right)
        return left

    def _operand(self, nesting: int) -> Node:
        for sign in "-+":
            if self._accept(sign):
                return _branch("unary", sign, self.expression(_UNARY, nesting))
        if self._accept("."):
            return Node("dot", ".")
        if self._accept("("):
            inner = self.expression(0, nesting)
            self.expect(")")
            return _branch("group", "", inner)
        if self._ahead[-1].kind == "symbol":
            raise self._unexpected("a name or a number")
        token = self._ahead.pop()
        if token.kind != "name" or not self._accept("("):
            return token
        args = [self.expression(0, nesting)]
        while self._accept(","):
            args.append(self.expression(0, nesting))
        self.expect(")")
        if token.text == "Q" and [arg.kind for arg in args] == ["string"]:
            return Node("name", args[0].text)
        return _branch("call", token.text, *args)
