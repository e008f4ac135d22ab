"""Check and evaluate the arithmetic inside a formula."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.errors import FormulaError
from pasa_core.formula.syntax import COMPARISONS, Node

_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{"I": np.positive, "log": np.log, "log1p": np.log1p, "log2": np.log2, "log10": np.log10},
    **{"exp": np.exp, "sqrt": np.sqrt, "abs": np.abs},
}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"//": np.floor_divide, "%": np.mod, "&": np.logical_and, "|": np.logical_or},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal},
    **{"==": np.equal, "!=": np.not_equal},
}
_FIXED_SCALE = "needs all the data first. Write the constants out: I((x - 10) / 2)."
_FIXED_BASIS = "needs all the data first. Write the terms out: x + I(x**2) + I(x**3)."
_REFUSED = {
    **dict.fromkeys(("scale", "center", "standardize"), _FIXED_SCALE),
    **dict.fromkeys(("poly", "bs", "ns", "cr", "cc"), _FIXED_BASIS),
    **dict.fromkeys(("factor", "as.factor"), "is spelled C(x) here."),
    "cut": "needs all the data first. Write the cuts out: I(x > 10) + I(x > 20).",
    "cbind": "is not needed. Write I(successes / trials) ~ ... and give trials as the weights.",
    "C": "must be a term of its own, or part of an interaction.",
    "offset": "must be added as a term of its own: y ~ x + offset(log(exposure)).",
}


def _function(node: Node) -> str:
    return node.text.removeprefix("np.")


def _text_test(node: Node) -> tuple[str, str] | None:
    """The column and level of a test such as origin == 'JFK'."""
    if node.kind != "binary" or node.text not in ("==", "!="):
        return None
    sides = {arg.kind: arg.text for arg in node.args}
    return (sides["name"], sides["string"]) if set(sides) == {"name", "string"} else None


def _compares(node: Node) -> bool:
    return node.kind == "binary" and node.text in COMPARISONS


def fields(node: Node) -> Iterator[tuple[str, bool]]:
    """Each column read, and whether it is read as text. Refuses what cannot be evaluated."""
    if test := _text_test(node):
        yield test[0], True
        return
    if node.kind == "name":
        yield node.text, False
    elif node.kind == "call":
        _check_call(node)
    elif _compares(node) and _compares(node.args[0]):
        raise FormulaError(f"{node} chains comparisons. Join them: (0 < x) & (x < 1).")
    elif node.kind in ("string", "dot") or (node.kind == "binary" and node.text not in _OPERATORS):
        raise FormulaError(
            f"Cannot compute {node}. Use arithmetic, comparisons, or a test like x == 'text'."
        )
    for arg in node.args:
        yield from fields(arg)


def _check_call(node: Node) -> None:
    name = _function(node)
    if name in _REFUSED:
        raise FormulaError(f"{name}() {_REFUSED[name]}")
    if name not in _FUNCTIONS:
        raise FormulaError(f"Unknown function {name}(). Use C, offset, {', '.join(_FUNCTIONS)}.")
    if len(node.args) != 1:
        raise FormulaError(f"{name}() takes one argument, but {node} gives {len(node.args)}.")


def is_logical(node: Node) -> bool:
    if node.kind == "group" or (node.kind, node.text) == ("call", "I"):
        return is_logical(node.args[0])
    return node.kind == "binary" and node.text in (*COMPARISONS, "&", "|")


def evaluate(
    node: Node, number: Callable[[str], Floats], equals: Callable[[str, str], Floats]
) -> Any:
    """An array, or a scalar for a constant. An undefined result is NaN or infinite."""
    if test := _text_test(node):
        return equals(*test) if node.text == "==" else 1.0 - equals(*test)
    if node.kind == "name":
        return number(node.text)
    if node.kind == "number":
        return np.float64(node.text)
    values = [evaluate(arg, number, equals) for arg in node.args]
    if node.kind == "call":
        return _FUNCTIONS[_function(node)](values[0])
    if node.kind != "binary":
        return -values[0] if node.text == "-" else values[0]
    result = _OPERATORS[node.text](*values)
    if is_logical(node):
        return np.where(np.isnan(values[0]) | np.isnan(values[1]), np.nan, result)
    return result
