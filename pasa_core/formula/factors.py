"""The variables that terms are made of."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

from pasa_core.basics.message_fields import shown
from pasa_core.errors import FormulaError
from pasa_core.formula.bases import BASES, CurveBasis, basis_of
from pasa_core.formula.dates import is_day_of_field
from pasa_core.formula.expressions import (
    FieldRead,
    bare,
    has_steps,
    is_logical,
    is_text,
    level_reads,
    number_reads,
)
from pasa_core.formula.groupings import WRAPPERS, Cut, unwrap
from pasa_core.formula.syntax import SyntaxNode

# The name of each field, and whether it is read as text. One that is read both ways comes twice.
FieldKinds = tuple[tuple[str, bool], ...]


def fields_of(reads: Iterable[FieldRead]) -> FieldKinds:
    """Each field read, and whether it is read as text. is.na() makes do with either."""
    every = list(reads)
    with_value = {read.name for read in every if read.kind != "presence"}
    deciding = [read for read in every if read.kind != "presence" or read.name not in with_value]
    return tuple(dict.fromkeys((read.name, read.kind != "number") for read in deciding))


@dataclass(frozen=True)
class Factor:
    """A variable of a model, which is a number or a level for each row.

    `written` is how the formula spells it, and `label` how results show it. A spline or a
    polynomial is one factor as written, and then one for each `part`, or column. `only` are the
    levels of factor(x, levels=...).
    """

    written: str
    categorical: bool
    node: SyntaxNode = field(compare=False)
    label: str = field(compare=False)
    reference: str | None = None
    only: tuple[str, ...] = ()
    part: int | None = None

    def __deepcopy__(self, memo: object) -> "Factor":
        """A factor never changes, and the tree of a long sum is too deep to copy by recursion."""
        return self

    @property
    def name(self) -> str:
        return self.label if self.part is None else f"{self.label}[{self.part}]"

    @property
    def key(self) -> str:
        """What the factor computes. The reference level and the order are no part of that."""
        if not self.categorical:
            return str(self.node) if self.part is None else f"{self.node}[{self.part}]"
        return f"C({self.node}, {sorted(self.only)})" if self.only else f"C({self.node})"

    @property
    def source(self) -> str:
        """The factor as a stream's formula must spell it, with C() round a categorical column."""
        plain = self.categorical and self.column is not None and self.written == str(self.node)
        return f"C({self.written})" if plain else self.written

    @property
    def column(self) -> str | None:
        """The column's name, where the factor is a column as it stands."""
        return self.node.text if self.node.kind == "name" else None

    @property
    def order(self) -> tuple[str, ...]:
        """The order that the formula gives its levels, if it gives one."""
        inner = bare(self.node)
        return self.only or (Cut.of(inner).labels if inner.is_call("cut") else ())

    @cached_property
    def reads(self) -> tuple[FieldRead, ...]:
        if self.categorical:
            return tuple(dict.fromkeys(level_reads(self.node)))
        node = basis_of(self.node).x if self.node.is_call(*BASES) else self.node
        return tuple(dict.fromkeys(number_reads(node)))

    @cached_property
    def has_steps(self) -> bool:
        return self.categorical or has_steps(self.node)

    @property
    def unsettled(self) -> list[CurveBasis]:
        """The calls in it that lack constants."""
        calls = (basis_of(node) for node in self.node.walk() if node.is_call(*BASES))
        return [basis for basis in calls if basis.lacking]

    def parts(self) -> list["Factor"]:
        """A factor for each column of a spline or a polynomial, or else just this one."""
        width = basis_of(self.node).width if self.node.is_call(*BASES) else 1
        return [replace(self, part=i) for i in range(width)] if width > 1 else [self]


def numeric_factor(node: SyntaxNode) -> Factor:
    """One column of numbers, as an outcome, a weight or an offset is."""
    list(number_reads(node))  # This refuses an expression that does not give one number.
    return _checked(Factor(str(node), False, node, _label(node)))


def level_factor(node: SyntaxNode) -> Factor:
    """A categorical factor, with any reference and levels that C() or factor() give it."""
    inner = unwrap(node)
    return _checked(Factor(str(node), True, inner.node, _label(node), inner.reference, inner.only))


def predictor_factor(node: SyntaxNode, categorical: Collection[str]) -> Factor:
    """A factor in a term. `categorical` names the columns that are categorical without C()."""
    if node.is_call(*WRAPPERS) or (node.kind == "name" and node.text in categorical):
        return level_factor(node)
    is_categorical = is_logical(node) or is_text(node) or is_day_of_field(bare(node))
    label = _label(node.args[0] if node.kind == "group" else node)
    return _checked(Factor(str(node), is_categorical, node, label))


def _label(node: SyntaxNode) -> str:
    return shown(node.text) if node.kind == "name" else node.spelled(brief=True)


def _checked(factor: Factor) -> Factor:
    if not factor.reads:
        raise FormulaError(f"{factor.name} uses no column. Name one, or remove it.")
    return factor
