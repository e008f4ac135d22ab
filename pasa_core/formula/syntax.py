"""Parse a formula's text into a tree, with R's operator precedence.

The parser is our own because importing formulaic's loads pandas, which takes longer than fitting a
million rows.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from pasa_core.basics.limits import MAX_COLUMNS, MAX_FORMULA_DEPTH, MAX_FORMULA_LENGTH
from pasa_core.basics.message_fields import MESSAGE_HEADER, MESSAGE_KEY, shown
from pasa_core.errors import FormulaError

_LETTER = r"[A-Za-z_]|[^\x00-\x7f\s]"
_NAME = rf"(?:{_LETTER})(?:{_LETTER}|[0-9.])*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>{_NAME}) | `(?P<quoted>[^`]+)`
      | (?P<string>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|//|&&|\|\||%%|%in%|[<>=!]=|[-+*/%^:<>&|~(),=.!\[\]]) | (?P<other>\S)""",
    re.VERBOSE,
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_SYNONYMS = {"^": "**", "%%": "%", "&&": "&", "||": "|"}
# These words are operators only where no name could stand, so fields may still be named so.
_WORDS = {"and": "&", "or": "|", "not": "!", "in": "%in%"}
_PRECEDENCE = {
    **{"~": 1, "=": 2, "|": 3, "&": 4, **dict.fromkeys(COMPARISONS, 5), "+": 6, "-": 6},
    **{"*": 7, "/": 7, "//": 7, "%": 7, "%in%": 8, ":": 9, "**": 11},
}
# A prefix takes in every operator that binds more tightly than this.
_PREFIXES = {"-": 10, "+": 10, "!": 4}

TRUTHS = {
    **dict.fromkeys(("TRUE", "True", "true"), 1.0),
    **dict.fromkeys(("FALSE", "False", "false"), 0.0),
}
# Elsewhere these names are columns: `true` is a common one. Backticks always make a column.
_CONSTANTS_OF = {
    "c": (*TRUTHS,),
    "ifelse": (*TRUTHS, "NA"),
    **dict.fromkeys(("sin", "cos", "np.sin", "np.cos"), ("pi", "np.pi")),
}

# A fit to a table writes these round what it has found to be a time: see dates.py.
FOUND_TIME, FOUND_DATE = "found_time", "found_date"

TextRange = tuple[int, int]


@dataclass(frozen=True, eq=False)
class SyntaxNode:
    """A node in the tree of a formula.

    `kind` is name, number, string, constant, dot, list, group, call, unary or binary. `text` is the
    name, the literal, the function or the operator. `span` is where a token or a call stands in the
    formula.

    The tree of a long sum is deep on its left side. Code follows that side with `chain`, which is a
    loop, since recursion would overflow the stack.
    """

    kind: str
    text: str
    args: tuple["SyntaxNode", ...] = field(default=(), repr=False)
    span: TextRange = (0, 0)
    backticks: bool = False

    def __str__(self) -> str:
        return self.spelled()

    def spelled(self, brief: bool = False) -> str:
        """The node as text, spaced as statsmodels spaces the names of terms.

        `brief` leaves out the constants and the times that a first pass has written into it.
        """
        match self.kind:
            case "name":
                return f"`{self.text}`" if self.backticks else quote(self.text)
            case "string":
                return f'"{self.text}"' if "'" in self.text else f"'{self.text}'"
            case "call" if brief and self.text in (FOUND_TIME, FOUND_DATE):
                return ", ".join(arg.spelled(brief) for arg in self.args)
            case "call" | "group" | "list":
                kept = (arg.spelled(brief) for arg in self.args if not (brief and arg.is_found))
                inner = ", ".join(kept)
                return f"[{inner}]" if self.kind == "list" else f"{self.text}({inner})"
            case "unary":
                return self.text + self.args[0].spelled(brief)
            case "binary":
                first, links = self.chain()
                signs = ("=" if link.text == "=" else f" {link.text} " for link in links)
                rest = (a + b.args[1].spelled(brief) for a, b in zip(signs, links, strict=True))
                return first.spelled(brief) + "".join(rest)
        return self.text

    @property
    def is_found(self) -> bool:
        """Whether it is an argument such as knots=found(2, 5)."""
        return self.is_binary("=") and self.args[1].is_call("found")

    def is_binary(self, *operators: str) -> bool:
        return self.kind == "binary" and self.text in operators

    def is_call(self, *functions: str) -> bool:
        return self.kind == "call" and self.text.removeprefix("np.") in functions

    def chain(self, *operators: str) -> tuple["SyntaxNode", list["SyntaxNode"]]:
        """Flatten a + b − c into its leftmost operand and the operations that follow it.

        Each operation is a binary node, whose `args[1]` is the next operand. If any `operators` are
        given, only those are followed.
        """
        node = self
        links = []
        while node.kind == "binary" and (not operators or node.text in operators):
            links.append(node)
            node = node.args[0]
        return node, links[::-1]

    def walk(self) -> Iterator["SyntaxNode"]:
        """This node and all below it, from left to right."""
        stack = [self]
        while stack:
            yield (node := stack.pop())
            stack += reversed(node.args)


def quote(name: str) -> str:
    """A field's name as a formula must spell it."""
    if shown(name) != name or re.fullmatch(_NAME, name):
        return shown(name)
    return f"`{name}`"


def rewrite(text: str, changes: Mapping[TextRange, str]) -> str:
    """The text with some spans replaced, and the rest as it was typed."""
    for (start, end), new in sorted(changes.items(), reverse=True):
        text = text[:start] + new + text[end:]
    return text


def fill_dot(text: str, columns: Sequence[str]) -> str:
    """Replace R's `.` by the sum of these columns."""
    if not (dots := [match.span() for match in _TOKEN.finditer(text) if match[0] == "."]):
        return text
    others = [quote(name) for name in columns if name]
    written = f"({' + '.join(others) or '1'})"
    if len(others) >= MAX_COLUMNS or len(text) + len(written) > MAX_FORMULA_LENGTH:
        limit = f"a design holds at most {MAX_COLUMNS:,}, with the intercept"
        if len(others) < MAX_COLUMNS:
            limit = f"their names pass a formula's limit of {MAX_FORMULA_LENGTH:,} characters"
        raise FormulaError(
            f"'.' stands for {len(others):,} columns, and {limit}. Name those that you need."
        )
    return rewrite(text, dict.fromkeys(dots, written))


def parse(text: str) -> SyntaxNode:
    """The tree of a formula or an expression."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Use fewer terms or shorter names."
        )
    parser = _FormulaParser(text)
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


def _unexpected_character(character: str, place: int) -> FormulaError:
    return FormulaError(
        f"Unexpected {character!r} at character {place + 1} of the formula. "
        "Close any quotes, and put backticks round an awkward name."
    )


def _tokens(text: str) -> Iterator[SyntaxNode]:
    for match in _TOKEN.finditer(text):
        kind, span = str(match.lastgroup), match.span()
        if kind == "other":
            raise _unexpected_character(match[0], match.start())
        if kind in ("quoted", "string"):
            yield SyntaxNode("name" if kind == "quoted" else kind, match[0][1:-1], span=span)
        else:
            yield SyntaxNode(kind, _SYNONYMS.get(match[0], match[0]), span=span)


def _as_constant(node: SyntaxNode, constants: Sequence[str]) -> SyntaxNode:
    """Make a constant of a name among `constants`, unless it was typed in backticks."""
    if node.kind != "name" or node.text not in constants or node.backticks:
        return node
    bare = node.span[1] - node.span[0] == len(node.text)
    return replace(node, kind="constant") if bare else replace(node, backticks=True)


def _with_truths(
    operator: str, left: SyntaxNode, right: SyntaxNode
) -> tuple[SyntaxNode, SyntaxNode]:
    """The two operands, with true and false made constants where they are compared to a field.

    In flag == true it is a constant. In true == guess, and beside no field, it is a column.
    """
    if operator not in ("==", "!="):
        return left, right
    if left.text.isupper() and has_field(right):
        left = _as_constant(left, (*TRUTHS,))
    return left, _as_constant(right, (*TRUTHS,)) if has_field(left) else right


def _operator_of(token: SyntaxNode) -> str | None:
    """The operator that a word such as `and` stands for. In backticks it is always a name."""
    is_bare = token.kind == "name" and token.span[1] - token.span[0] == len(token.text)
    return _WORDS.get(token.text.lower()) if is_bare else None


def has_field(node: SyntaxNode) -> bool:
    return any(part.kind == "name" for part in node.walk())


def with_columns_for_constants(text: str, columns: Sequence[str]) -> str:
    """Put backticks round true, pi and the like where the table has such a column, as R would."""
    constants = (node for node in parse(text).walk() if node.kind == "constant")
    return rewrite(text, {n.span: f"`{n.text}`" for n in constants if n.text in columns})


def _as_field(call: SyntaxNode) -> SyntaxNode:
    """Turn Q('name'), key() or header('name') into the name of a field. Other calls stay."""
    kinds = [arg.kind for arg in call.args]
    if call.text in ("Q", "header") and kinds == ["string"]:
        prefix = MESSAGE_HEADER if call.text == "header" else ""
        return SyntaxNode("name", prefix + call.args[0].text, span=call.span)
    if call.text == "key" and not kinds:
        return SyntaxNode("name", MESSAGE_KEY, span=call.span)
    if call.text in ("key", "header"):
        raise FormulaError(f"Cannot read {call}. Write key(), or header('name') with quotes.")
    return call


class _FormulaParser:
    """A precedence-climbing parser. Its tokens are a stack, with an empty symbol at the end."""

    def __init__(self, text: str) -> None:
        self._tokens_left = [SyntaxNode("symbol", ""), *reversed(list(_tokens(text)))]
        self._constants: tuple[str, ...] = ()  # those of the calls that are open

    def _accept(self, symbol: str) -> bool:
        """Consume the next token if it is this symbol, and say whether it was."""
        is_next = (self._tokens_left[-1].kind, self._tokens_left[-1].text) == ("symbol", symbol)
        if is_next:
            self._tokens_left.pop()
        return is_next

    def _unexpected(self, wanted: str) -> FormulaError:
        token = self._tokens_left[-1]
        if token.kind == "symbol" and token.text in ("[", "]"):
            return _unexpected_character(token.text, token.span[0])
        found = repr(token.text) if token.text or token.kind != "symbol" else "its end"
        return FormulaError(
            f"The formula has {found} where {wanted} should be. Write it like "
            "'y ~ x + C(group)', with backticks round names that hold spaces or symbols."
        )

    def expect(self, symbol: str) -> int:
        """Consume a symbol that must come next, and return where it ends."""
        end = self._tokens_left[-1].span[1]
        if not self._accept(symbol):
            raise self._unexpected(repr(symbol) if symbol else "an operator")
        return end

    def expression(self, min_precedence: int, nesting: int) -> SyntaxNode:
        """Parse as far as the operators bind more tightly than `min_precedence`."""
        if nesting > MAX_FORMULA_DEPTH:
            raise FormulaError(
                f"The formula nests more than {MAX_FORMULA_DEPTH} deep. Simplify it."
            )
        left = self._operand(nesting + 1)
        while True:
            if min_precedence < _PRECEDENCE["=="] and self._is_at_membership():
                left = self._membership(left, nesting + 1)
                continue
            operator = self._next_operator()
            precedence = _PRECEDENCE.get(operator, 0)
            if precedence <= min_precedence:
                return left
            self._tokens_left.pop()
            if operator == "**":  # It alone groups to the right: a**b**c is a**(b**c).
                precedence -= 1
            right = self.expression(precedence, nesting + 1)
            left = SyntaxNode("binary", operator, _with_truths(operator, left, right))

    def _next_operator(self) -> str:
        """The next token as an operator between two operands, or "" if it cannot be one."""
        token = self._tokens_left[-1]
        if token.kind == "symbol":
            return token.text
        return word if (word := _operator_of(token)) in ("&", "|") else ""

    def _is_at_membership(self) -> bool:
        """Whether `in` or `not in` comes next."""
        word = _operator_of(self._tokens_left[-1])
        if word == "!":
            word = _operator_of(self._tokens_left[-2])
        return word == "%in%"

    def _membership(self, left: SyntaxNode, nesting: int) -> SyntaxNode:
        """Python's `x in [1, 2]` and SQL's `x not in (1, 2)`, as the tree that %in% gives."""
        if left.is_binary(*COMPARISONS, "%in%") or (left.kind, left.text) == ("unary", "!"):
            raise FormulaError(f"`in` follows the test {left}. Join tests with `and` or `or`.")
        is_negated = _operator_of(self._tokens_left.pop()) == "!"
        if is_negated:
            self._tokens_left.pop()
        if self._accept("("):
            listed = SyntaxNode("list", "", self._items("c", ")", nesting)[0])
        else:
            listed = self.expression(_PRECEDENCE["%in%"], nesting)
        if left.kind == "binary":
            left = SyntaxNode("group", "", (left,))
        test = SyntaxNode("binary", "%in%", (left, listed))
        return SyntaxNode("unary", "!", (test,)) if is_negated else test

    def _is_at_negation(self) -> bool:
        """Whether `not` comes next with an operand after it. Otherwise it is a field's name."""
        if _operator_of(self._tokens_left[-1]) != "!":
            return False
        following = self._tokens_left[-2]
        if following.kind == "symbol":
            return following.text in ("(", "!")
        return _operator_of(following) in (None, "!")

    def _operand(self, nesting: int) -> SyntaxNode:
        """Parse a name, a literal, a call, a list, a bracketed group or a prefix operation."""
        if self._is_at_negation():
            self._tokens_left.pop()
            return SyntaxNode("unary", "!", (self.expression(_PREFIXES["!"], nesting),))
        for sign, min_precedence in _PREFIXES.items():
            if self._accept(sign):
                return SyntaxNode("unary", sign, (self.expression(min_precedence, nesting),))
        if self._accept("."):
            return SyntaxNode("dot", ".")
        if self._accept("("):
            inner = self.expression(0, nesting)
            self.expect(")")
            return SyntaxNode("group", "", (inner,))
        if self._accept("["):
            return SyntaxNode("list", "", self._items("c", "]", nesting)[0])
        if self._tokens_left[-1].kind == "symbol":
            raise self._unexpected("a name or a number")
        token = self._tokens_left.pop()
        if token.kind != "name" or not self._accept("("):
            return _as_constant(token, self._constants)
        args, end = self._items(token.text, ")", nesting)
        return _as_field(SyntaxNode("call", token.text, args, (token.span[0], end)))

    def _items(
        self, function: str, closer: str, nesting: int
    ) -> tuple[tuple[SyntaxNode, ...], int]:
        """Parse a function's arguments up to `closer`. Also return where that ends."""
        outer = self._constants
        items = []
        self._constants += _CONSTANTS_OF.get(function, ())
        if (self._tokens_left[-1].kind, self._tokens_left[-1].text) != ("symbol", closer):
            items.append(self.expression(0, nesting))
            while self._accept(","):
                items.append(self.expression(0, nesting))
        self._constants = outer
        return tuple(items), self.expect(closer)
