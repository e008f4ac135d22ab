"""Expand a formula's operators into its list of terms."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

from pasa_core.errors import FormulaError
from pasa_core.formula.factors import Factor, numeric_factor, predictor_factor
from pasa_core.formula.syntax import Node, parse, shallow
from pasa_core.limits import MAX_COLUMNS

Term = tuple[Factor, ...]


def term_name(term: Term) -> str:
    return ":".join(factor.name for factor in term)


@dataclass(frozen=True)
class Formula:
    """Terms stand in R's order: by degree, then as written."""

    outcome: Factor
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Factor, ...]

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @cached_property
    def numeric(self) -> tuple[Factor, ...]:
        return tuple(factor for factor in self.factors if not factor.categorical)

    @cached_property
    def categorical(self) -> tuple[Factor, ...]:
        return tuple(factor for factor in self.factors if factor.categorical)

    @cached_property
    def spans_constant(self) -> bool:
        """Whether the columns can add up to a constant, which makes centring harmless."""
        return self.intercept or any(all(f.categorical for f in term) for term in self.terms)

    def places_of(self, part: "Formula") -> tuple[list[int], list[int]]:
        """Where a smaller formula's numeric and categorical factors stand among this one's."""
        numeric = [self.numeric.index(factor) for factor in part.numeric]
        return numeric, [self.categorical.index(factor) for factor in part.categorical]

    def for_stream(self) -> str:
        """The same formula with C() round every categorical column."""
        parts = [":".join(factor.source for factor in term) for term in self.terms]
        parts += [f"offset({offset.source})" for offset in self.offsets]
        right = " + ".join(parts if self.intercept else ["0", *parts])
        return f"{self.outcome.source} ~ {right or '1'}"


@lru_cache(maxsize=256)
def parse_formula(text: str, categorical: tuple[str, ...] = ()) -> Formula:
    """`categorical` names the columns that are categorical without C()."""
    tree = parse(text)
    if (tree.kind, tree.text) != ("binary", "~"):
        raise FormulaError("A formula needs an outcome, then ~, then the terms: 'y ~ x + z'.")
    expansion = _Expansion(categorical)
    terms = sorted(expansion.sum(tree.args[1], outermost=True), key=len)
    if not terms and not expansion.intercept:
        raise FormulaError("The formula has no terms. Add one, or write 'y ~ 1'.")
    outcome = numeric_factor(tree.args[0])
    if any(factor.name == outcome.name for term in terms for factor in term):
        raise FormulaError(f"{outcome.name} is on both sides of ~. Remove it from the right.")
    return Formula(outcome, tuple(terms), expansion.intercept, tuple(expansion.offsets))


def _too_many() -> FormulaError:
    return FormulaError(f"The formula expands to more than {MAX_COLUMNS:,} terms. Use fewer.")


def _distinct(terms: Iterable[Term]) -> list[Term]:
    seen: dict[frozenset[Factor], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
        if len(seen) > MAX_COLUMNS:
            raise _too_many()
    return list(seen.values())


class _Expansion:
    def __init__(self, categorical: tuple[str, ...]) -> None:
        self._categorical = categorical
        self._products_left = 200 * MAX_COLUMNS
        self.intercept = True
        self.offsets: list[Factor] = []

    def sum(self, node: Node, outermost: bool = False) -> list[Term]:
        terms: dict[frozenset[Factor], Term] = {}
        for added, part in _signed_parts(node):
            if outermost and part.kind == "number" and part.text in ("0", "1"):
                self.intercept = added == (part.text == "1")
            elif outermost and added and (part.kind, part.text) == ("call", "offset"):
                self._offset(part)
            elif added:
                for term in self._product(part):
                    terms.setdefault(frozenset(term), term)
            else:
                for term in self._product(part):
                    terms.pop(frozenset(term), None)
            if len(terms) > MAX_COLUMNS:
                raise _too_many()
        return list(terms.values())

    def _offset(self, call: Node) -> None:
        if len(call.args) != 1:
            raise FormulaError("offset() takes one argument, as in offset(log(exposure)).")
        if (offset := numeric_factor(call.args[0])) not in self.offsets:
            self.offsets.append(offset)

    def _cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        self._products_left -= len(left) * len(right)
        if self._products_left < 0:
            raise _too_many()
        return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)

    def _product(self, node: Node, chain: int = 0) -> list[Term]:
        if node.kind == "group":
            return self.sum(node.args[0])
        if node.kind in ("name", "call"):
            return [(predictor_factor(node, self._categorical),)]
        if node.kind == "dot":
            raise FormulaError("'.' works only on files and tables. Name each column instead.")
        if node.kind != "binary" or node.text not in (":", "*", "/", "**"):
            raise FormulaError(
                f"{shallow(node)} is not a term. Put arithmetic and comparisons inside I(...), "
                "and backticks round a name that starts with a digit."
            )
        if chain > 10:
            raise FormulaError("An interaction joins more than 12 variables. Use fewer.")
        left = self._product(node.args[0], chain + 1)
        if node.text == "**":
            return self._power(left, node.args[1])
        right = self._product(node.args[1])
        if node.text == "/":
            return _distinct(left + self._cross([sum(left, ())], right))
        crossed = self._cross(left, right)
        return crossed if node.text == ":" else _distinct(left + right + crossed)

    def _power(self, terms: list[Term], exponent: Node) -> list[Term]:
        if exponent.kind != "number" or exponent.text not in map(str, range(1, 13)):
            raise FormulaError("** takes a whole number up to 12, as in (a + b + c)**2.")
        if len(terms) == 1 and exponent.text != "1":
            name = term_name(terms[0])
            raise FormulaError(
                f"{name}**{exponent.text} would mean just {name}. "
                f"For a power, write I({name}**{exponent.text})."
            )
        result = terms
        for _ in range(int(exponent.text) - 1):
            result = _distinct(result + self._cross(result, terms))
        return result


def _signed_parts(node: Node) -> list[tuple[bool, Node]]:
    """The parts of a sum from left to right, each with whether it is added."""
    parts = []
    while node.kind == "binary" and node.text in ("+", "-"):
        parts.append((node.text == "+", node.args[1]))
        node = node.args[0]
    parts.append((True, node))
    return [
        (added == (part.text == "+"), part.args[0]) if part.kind == "unary" else (added, part)
        for added, part in reversed(parts)
    ]
