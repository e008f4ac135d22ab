"""The variables that terms are made of."""

from collections.abc import Collection
from dataclasses import dataclass, field

from pasa_core.errors import FormulaError
from pasa_core.formula.expressions import fields, is_logical
from pasa_core.formula.syntax import Node, quote, shallow


@dataclass(frozen=True)
class Factor:
    """A number or a level for each row. `name` is how results show it."""

    name: str
    categorical: bool
    node: Node = field(compare=False)
    source: str = field(compare=False)
    reference: str | None = None

    @property
    def key(self) -> str:
        """What the factor computes. The reference level is no part of that."""
        return f"C({self.node})" if self.categorical else str(self.node)

    @property
    def written(self) -> str:
        """As the formula spelled it. `source` always has C() round a categorical column."""
        return quote(self.name) if self.name == self.column else self.source

    @property
    def column(self) -> str | None:
        """The column's name, where the factor is a column as it stands."""
        return self.node.text if self.node.kind == "name" else None

    @property
    def fields(self) -> list[tuple[str, bool]]:
        """Each column read, and whether it is read as text."""
        if self.column is not None:
            return [(self.column, self.categorical)]
        return list(fields(self.node))


def numeric_factor(node: Node) -> Factor:
    return _checked(Factor(_name(shallow(node)), False, node, str(node)))


def predictor_factor(node: Node, categorical: Collection[str]) -> Factor:
    """`categorical` names the columns that are categorical without C()."""
    text = str(shallow(node))
    if (node.kind, node.text) == ("call", "C"):
        return _checked(Factor(text, True, node.args[0], text, _reference(node)))
    if node.kind == "name" and node.text in categorical:
        return Factor(node.text, True, node, f"C({text})")
    if node.kind == "call":
        numeric_factor(node)
    return _checked(Factor(_name(node), is_logical(node), node, text))


def _name(node: Node) -> str:
    return node.text if node.kind == "name" else str(node)


def _checked(factor: Factor) -> Factor:
    if not factor.fields:
        raise FormulaError(f"{factor.name} uses no column. Name one, or remove it.")
    return factor


def _reference(call: Node) -> str | None:
    """The level in C(x, ref='a'), C(x, Treatment('a')) or C(x, Treatment(reference='a'))."""
    if len(call.args) == 1:
        return None
    node = call.args[1]
    if (node.kind, node.text, len(node.args)) == ("call", "Treatment", 1):
        node = node.args[0]
    if (node.kind, node.text) == ("binary", "=") and str(node.args[0]) in ("ref", "reference"):
        node = node.args[1]
    if len(call.args) == 2:
        if node.kind == "number" and "." in node.text:
            return repr(float(node.text))
        if node.kind in ("string", "number") or str(node).lower() in ("true", "false"):
            return node.text
        if node.kind == "unary" and node.args[0].kind == "number":
            return str(node)
    raise FormulaError(f"Cannot read {call}. Write C(x), or C(x, ref='level') with quotes.")
