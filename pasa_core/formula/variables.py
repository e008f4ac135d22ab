"""What a name in `effects` stands for in a formula, and which raw values its effect needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pasa_core.basics.message_fields import shown
from pasa_core.errors import ModelError, suggest
from pasa_core.formula.factors import Factor, numeric_factor
from pasa_core.formula.syntax import SyntaxNode
from pasa_core.formula.terms import Formula


@dataclass(frozen=True)
class Variable:
    """Something whose effect can be asked for.

    It is either a `categorical` factor, or a field that acts `through` numeric factors and offsets.
    An `obstacle` says why it can have no effect, whatever the data.
    """

    name: str
    categorical: Factor | None = None
    through: tuple[Factor, ...] = ()
    obstacle: str | None = None

    @property
    def fields(self) -> list[str]:
        """The fields from which the factors that it acts through are computed."""
        return sorted({read.name for factor in self.through for read in factor.reads})


def variable_named(formula: Formula, name: str) -> Variable:
    """The variable that a name means: a field, or a categorical factor in any of its spellings."""
    factors = formula.factors + formula.offsets
    if users := [f for f in factors if any(read.name == name for read in f.reads)]:
        return _field_variable(name, users, {r.name for f in factors for r in f.reads if r.needed})
    for factor in formula.categorical:
        if _without_spacing(name) in map(
            _without_spacing, (factor.label, factor.written, str(factor.node))
        ):
            if factor.column is None:
                return Variable(name, factor)
            return replace(variable_named(formula, factor.column), name=name)
    fields = [shown(read.name) for factor in factors for read in factor.reads]
    raise ModelError(
        f"effects names {name!r}, which is no predictor in the formula. "
        + (suggest(name, list(dict.fromkeys(fields))) if fields else "Add it there.")
    )


def _without_spacing(text: str) -> str:
    return text.replace(" ", "").replace('"', "'")


def _field_variable(name: str, users: list[Factor], needed: set[str]) -> Variable:
    """The variable of a field. `users` are the factors that read it."""
    labels = " and ".join(dict.fromkeys(factor.label for factor in users))
    if any(factor.categorical for factor in users):
        if len(users) == 1 and {read.name for read in users[0].reads} == {name}:
            return Variable(name, users[0])
        return Variable(
            name,
            obstacle=f"It acts through {labels}, which the stored rows cannot set anew. Give it "
            "one factor of its own, joined to others by * or :, or name a factor in effects.",
        )
    for factor in users:
        if not all(read.kind == "number" and read.name in needed for read in factor.reads):
            return Variable(
                name,
                obstacle=f"It acts through {factor.label}, which reads text, a time or a field "
                "that may be missing. Write that part as a factor of its own, joined by * or :.",
            )
    return Variable(name, through=tuple(users))


def with_slope_fields(formula: Formula, names: Sequence[str]) -> Formula:
    """The formula whose rows also hold the raw values that these effects need."""
    needed = {field for name in names for field in variable_named(formula, name).fields}
    lacking = sorted(needed - {factor.column for factor in formula.numeric})
    slope_fields = tuple(numeric_factor(SyntaxNode("name", field)) for field in lacking)
    return replace(formula, slope_fields=slope_fields) if slope_fields else formula
