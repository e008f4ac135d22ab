"""A call's arguments, matched by name and then by position as R does, and read as constants."""

import math
from collections.abc import Sequence

from pasa_core.basics.limits import MAX_COLUMNS, MAX_MAGNITUDE
from pasa_core.errors import FormulaError
from pasa_core.formula.syntax import TRUTHS, SyntaxNode

_FLAGS = {**TRUTHS, "T": 1.0, "F": 0.0}
# patsy's spellings, and our own shorter ones.
_SYNONYMS = {
    "bounds": "Boundary.knots",
    "include_intercept": "intercept",
    "reference": "ref",
    "length": "length.out",
}
# R's seq() allows this much of a step for rounding, so that seq(0, 0.3, 0.1) reaches its end.
_SEQ_TOLERANCE = 1e-10


class Arguments:
    """The arguments of one call, with accessors that check their types.

    `names` are the function's parameters, of which the first `needed` must be given. `example` is a
    correct call, which every error shows.
    """

    def __init__(
        self, call: SyntaxNode, names: Sequence[str], example: str, needed: int = 1
    ) -> None:
        self._call = call
        self._example = example
        self._given: dict[str, SyntaxNode] = {}
        for key, value in (arg.args for arg in call.args if arg.is_binary("=")):
            name = _SYNONYMS.get(str(key), str(key))
            if name not in names or name in self._given:
                raise self.refuse(f"it takes {', '.join(names)}, each at most once")
            self._given[name] = value
        free = [name for name in names if name not in self._given]
        unnamed = [arg for arg in call.args if not arg.is_binary("=")]
        if len(unnamed) > len(free):
            raise self.refuse("it has too many arguments")
        self._given.update(zip(free, unnamed, strict=False))
        if lacking := [name for name in names[:needed] if name not in self._given]:
            raise self.refuse(f"it lacks its {lacking[0]}")

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def __getitem__(self, name: str) -> SyntaxNode:
        return self._given[name]

    def refuse(self, cause: str) -> FormulaError:
        return FormulaError(f"Cannot read {self._call}: {cause}. Write it like {self._example}.")

    def flag(self, name: str, default: bool) -> bool:
        if name not in self:
            return default
        if str(self[name]) not in _FLAGS:
            raise self.refuse(f"{name} is TRUE or FALSE")
        return bool(_FLAGS[str(self[name])])

    def is_flag(self, name: str) -> bool:
        return name in self and str(self[name]) in _FLAGS

    def count(self, name: str, default: int, most: int) -> int:
        value = number_in(self[name]) if name in self else default
        if value is None or value not in range(1, most + 1):
            raise self.refuse(f"{name} is a whole number from 1 to {most}")
        return int(value)

    def number(self, name: str) -> float | None:
        """One finite number, or None if the argument is not given."""
        if name not in self:
            return None
        value = number_in(self[name])
        if value is None or abs(value) > MAX_MAGNITUDE:
            raise self.refuse(f"{name} is one finite number, written out")
        return value

    def numbers(self, name: str, finite: bool = True) -> tuple[float, ...]:
        values = [number_in(item) for item in items(self[name])]
        numbers = tuple(x for x in values if x is not None and not (finite and math.isinf(x)))
        if len(numbers) < len(values):
            wanted = "finite numbers" if finite else "numbers"
            raise self.refuse(f"{name} takes {wanted}, written out")
        return numbers

    def levels(self, name: str) -> tuple[str, ...]:
        values = [level_in(item) for item in items(self[name])]
        levels = tuple(level for level in values if level is not None)
        if len(set(levels)) < len(values) or not values:
            raise self.refuse(f"{name} takes values that all differ, with quotes round text")
        return levels


def is_vector(node: SyntaxNode) -> bool:
    return node.kind == "list" or node.is_call("c", "found", "seq") or _range(node) is not None


def items(node: SyntaxNode) -> tuple[SyntaxNode, ...]:
    """The items of c(1, 2), [1, 2], 1:2 or seq(1, 2). Anything else is one item."""
    if (whole := _range(node)) is not None:
        return tuple(map(_number_node, whole))
    if node.is_call("seq"):
        return tuple(map(_number_node, _sequence(node)))
    if not is_vector(node):
        return (node,)
    flattened = tuple(item for part in node.args for item in items(part))
    if len(flattened) > max(len(node.args), MAX_COLUMNS):
        raise _too_long(node)
    return flattened


def _too_long(node: SyntaxNode) -> FormulaError:
    return FormulaError(
        f"{node} is too long to list: the limit is {MAX_COLUMNS:,} values. "
        "Write (x >= low) & (x <= high)."
    )


def _number_node(value: float) -> SyntaxNode:
    """The tree that a number has when it is typed."""
    size = abs(value)
    digits = SyntaxNode("number", str(int(size)) if size % 1 == 0 else repr(size))
    return SyntaxNode("unary", "-", (digits,)) if value < 0 else digits


def _range(node: SyntaxNode) -> range | None:
    """The values of 1:5, or None if the node is no such range."""
    if not (node.is_binary(":") and all(map(_is_whole, node.args))):
        return None
    first, last = (float(str(arg)) for arg in node.args)
    if not abs(last - first) < MAX_COLUMNS or max(abs(first), abs(last)) > 2**53:
        raise _too_long(node)
    step = 1 if first <= last else -1
    return range(int(first), int(last) + step, step)


def _is_whole(node: SyntaxNode) -> bool:
    digits = node.args[0] if (node.kind, node.text) == ("unary", "-") else node
    return digits.kind == "number" and digits.text.isdigit()


def _sequence(call: SyntaxNode) -> list[float]:
    """The values of R's seq(from, to, by) or seq(from, to, length.out)."""
    given = Arguments(call, ("from", "to", "by", "length.out"), "seq(0, 100, by=10)", needed=0)
    first, last, step = (given.number(name) for name in ("from", "to", "by"))
    if "length.out" in given:
        if None not in (first, last, step):
            raise given.refuse("it takes at most three of from, to, by and length.out")
        return _counted(first, last, step, given.count("length.out", 1, MAX_COLUMNS))
    if first is not None and last is None and step is None:  # R's seq(5) is 1:5.
        first, last = 1.0, first
    if last is None:
        raise given.refuse("it lacks its end")
    first = 1.0 if first is None else first
    if first == last:
        return [first]
    step = math.copysign(1, last - first) if step is None else step
    if step == 0 or (last - first) / step < 0:
        raise given.refuse("its step does not lead from its start to its end")
    steps = (last - first) / step + _SEQ_TOLERANCE
    if not steps < MAX_COLUMNS:
        raise _too_long(call)
    at_most_last = min if step > 0 else max
    return [at_most_last(first + k * step, last) for k in range(int(steps) + 1)]


def _counted(
    first: float | None, last: float | None, step: float | None, count: int
) -> list[float]:
    """The values of a seq() whose length is given."""
    if first is not None and last is not None:
        if count == 1:
            return [first]
        step = (last - first) / (count - 1)
        return [*(first + k * step for k in range(count - 1)), last]
    step = 1.0 if step is None else step
    if last is not None:
        return [last - k * step for k in reversed(range(count))]
    first = 1.0 if first is None else first
    return [first + k * step for k in range(count)]


def number_in(node: SyntaxNode) -> float | None:
    """The value of a number as typed, with its sign."""
    if node.kind == "unary" and node.text != "!":
        inner = number_in(node.args[0])
        return -inner if inner is not None and node.text == "-" else inner
    if node.kind == "number":
        return float(node.text)
    return math.inf if node.kind == "name" and node.text in ("Inf", "inf", "np.inf") else None


def level_in(node: SyntaxNode) -> str | None:
    """The level that text, a number, or true or false stands for."""
    if node.kind == "number" and "." in node.text:
        return repr(float(node.text))
    if node.kind in ("string", "number") or str(node).lower() in ("true", "false"):
        return node.text
    return str(node) if node.kind == "unary" and node.args[0].kind == "number" else None
