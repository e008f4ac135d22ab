"""Expand a formula's operators into its list of terms."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

from pasa_core.basics.limits import MAX_COLUMNS
from pasa_core.errors import FormulaError
from pasa_core.formula.bases import CurveBasis
from pasa_core.formula.expressions import LOGIC, is_logical, lists_values
from pasa_core.formula.factors import Factor, numeric_factor, predictor_factor
from pasa_core.formula.syntax import SyntaxNode, parse

Term = tuple[Factor, ...]


def term_name(term: Term) -> str:
    """A term's name. The columns of a spline or a polynomial share one, and one test."""
    return ":".join(factor.label for factor in term)


@dataclass(frozen=True)
class Formula:
    """A parsed formula, whose terms stand in R's order: by degree, and then as written.

    Under cbind(successes, failures), the outcome is the share of successes among the `trials`. The
    `slope_fields` are in no term: rows hold them so that `effects` can take slopes.
    """

    outcome: Factor
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Factor, ...]
    trials: Factor | None = None
    slope_fields: tuple[Factor, ...] = ()

    def __deepcopy__(self, memo: object) -> "Formula":
        """A formula never changes, so the copies of a state share it."""
        return self

    @cached_property
    def written_terms(self) -> tuple[Term, ...]:
        """The terms with each spline or polynomial whole. `terms` has one for each column."""
        whole = (tuple(replace(factor, part=None) for factor in term) for term in self.terms)
        return tuple(dict.fromkeys(whole))

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def every_factor(self) -> tuple[Factor, ...]:
        return (self.outcome, *self.factors, *self.offsets)

    @cached_property
    def unsettled(self) -> tuple[CurveBasis, ...]:
        """The calls, such as ns(x, df=3), whose constants are still to be found from the data."""
        return tuple(dict.fromkeys(b for factor in self.every_factor for b in factor.unsettled))

    @cached_property
    def numeric(self) -> tuple[Factor, ...]:
        return (
            tuple(factor for factor in self.factors if not factor.categorical) + self.slope_fields
        )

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
        parts = [":".join(factor.source for factor in term) for term in self.written_terms]
        parts += [f"offset({offset.source})" for offset in self.offsets]
        right = " + ".join(parts if self.intercept else ["0", *parts])
        return f"{self.outcome.source} ~ {right or '1'}"


@lru_cache(maxsize=256)
def parse_formula(text: str, categorical: tuple[str, ...] = ()) -> Formula:
    """Parse a formula into terms. `categorical` names the columns that need no C()."""
    tree = parse(text)
    if (tree.kind, tree.text) != ("binary", "~"):
        raise FormulaError("A formula needs an outcome, then ~, then the terms: 'y ~ x + z'.")
    expansion = _Expansion(categorical)
    terms = sorted(expansion.sum(tree.args[1], outermost=True), key=len)
    if not terms and not expansion.intercept:
        raise FormulaError("The formula has no terms. Add one, or write 'y ~ 1'.")
    if sum(math.prod(len(factor.parts()) for factor in term) for term in terms) > MAX_COLUMNS:
        raise _too_many_terms()
    outcome, trials = _outcome(tree.args[0])
    if any(factor.written == outcome.written for term in terms for factor in term):
        raise FormulaError(f"{outcome.name} is on both sides of ~. Remove it from the right.")
    by_column = tuple(
        parts[::-1]
        for term in _named_apart(terms, expansion.intercept)
        for parts in product(*(factor.parts() for factor in term[::-1]))
    )
    return Formula(outcome, by_column, expansion.intercept, tuple(expansion.offsets), trials)


def _outcome(node: SyntaxNode) -> tuple[Factor, Factor | None]:
    """The outcome, and the number of trials if it is written as cbind(successes, failures)."""
    if not node.is_call("cbind"):
        return numeric_factor(node), None
    if len(node.args) != 2:
        raise FormulaError("cbind() takes two counts, as in cbind(successes, failures) ~ x.")
    successes, failures = (SyntaxNode("group", "", (a,)) if a.args else a for a in node.args)
    trials = SyntaxNode("call", "I", (SyntaxNode("binary", "+", (successes, failures)),))
    share = numeric_factor(SyntaxNode("binary", "/", (successes, trials)))
    return replace(share, written=str(node), label=str(node)), numeric_factor(trials)


def _named_apart(terms: list[Term], intercept: bool) -> list[Term]:
    """The terms, with backticks round a column that is named like a term or a coefficient."""
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    taken = {factor.label for factor in factors if factor.label != factor.column}
    taken |= {term_name(term) for term in terms if len(term) > 1}
    taken |= {"Intercept"} if intercept else set()
    stems = tuple(f"{f.label}[" for f in factors if f.categorical or len(f.parts()) > 1)
    renamed = {
        factor: replace(factor, label=f"`{factor.label}`")
        for factor in factors
        if factor.label == factor.column
        and (factor.label in taken or factor.label.startswith(stems))
    }
    return [tuple(renamed.get(factor, factor) for factor in term) for term in terms]


def _is_test(node: SyntaxNode) -> bool:
    """Whether brackets in a formula hold a test, as (x > 20) does, and no terms."""
    first, links = node.chain(*LOGIC)
    operands = [first, *(link.args[1] for link in links)]
    if any(link.text == "|" for link in links) and not any(map(is_logical, operands)):
        raise FormulaError(
            f"({node}) is a random effect, which is not offered. Set cluster, for standard "
            "errors that allow for the groups, or write I(a | b) for either of two."
        )
    if node.is_binary("%in%"):
        return lists_values(node.args[1])
    return node.kind in ("binary", "unary") and is_logical(node)


def _too_many_terms() -> FormulaError:
    return FormulaError(f"The formula expands to more than {MAX_COLUMNS:,} terms. Use fewer.")


def _not_a_term(node: SyntaxNode) -> FormulaError:
    return FormulaError(
        f"{node} is not a term. Put arithmetic and comparisons inside I(...), "
        "and backticks round a name that starts with a digit."
    )


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """The terms without repeats. a:b and b:a are the same term."""
    seen: dict[frozenset[Factor], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
        if len(seen) > MAX_COLUMNS:
            raise _too_many_terms()
    return list(seen.values())


class _Expansion:
    """Expands the right side of a formula, and collects its intercept and offsets on the way."""

    def __init__(self, categorical: tuple[str, ...]) -> None:
        self._categorical = categorical
        # This bounds the work on a formula whose huge products collapse to a few terms.
        self._products_left = 200 * MAX_COLUMNS
        self.intercept = True
        self.offsets: list[Factor] = []

    def sum(self, node: SyntaxNode, outermost: bool = False) -> list[Term]:
        """The terms of a sum. Only the `outermost` one may hold 0, 1 or offset()."""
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
                raise _too_many_terms()
        return list(terms.values())

    def _offset(self, call: SyntaxNode) -> None:
        if len(call.args) != 1:
            raise FormulaError("offset() takes one argument, as in offset(log(exposure)).")
        if (offset := numeric_factor(call.args[0])) not in self.offsets:
            self.offsets.append(offset)

    def _cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        """The interaction of every term on the left with every term on the right."""
        self._products_left -= len(left) * len(right)
        if self._products_left < 0:
            raise _too_many_terms()
        return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)

    def _product(self, node: SyntaxNode, chain: int = 0) -> list[Term]:
        """The terms of one part of a sum. `chain` counts the operators to its right."""
        if node.kind == "group" and not _is_test(node.args[0]):
            return self.sum(node.args[0])
        # Unbracketed, !a + b would negate the sum, and a + b > 2 compare it.
        negation = (node.kind, node.text) == ("unary", "!") and node.args[0].kind != "binary"
        membership = node.is_binary("%in%") and _is_test(node)
        if node.kind in ("name", "call", "group") or negation or membership:
            return [(predictor_factor(node, self._categorical),)]
        if node.kind == "dot":
            raise FormulaError("'.' works only on files and tables. Name each column instead.")
        if not node.is_binary(":", "*", "/", "**", "%in%"):
            raise _not_a_term(node)
        if chain > 10:
            raise FormulaError("An interaction joins more than 12 variables. Use fewer.")
        left = self._product(node.args[0], chain + 1)
        if node.text == "**":
            return self._power(left, node.args[1])
        right = self._product(node.args[1])
        if node.text == "/":
            return _distinct(left + self._cross([sum(left, ())], right))
        crossed = self._cross(left, right)
        return _distinct(left + right + crossed) if node.text == "*" else crossed

    def _power(self, terms: list[Term], exponent: SyntaxNode) -> list[Term]:
        """The terms of (a + b + c)**n, which are all interactions of up to n of them."""
        if exponent.kind != "number" or exponent.text not in map(str, range(1, 13)):
            raise FormulaError(
                "** takes a whole number up to 12, as in (a + b + c)**2. "
                "For a power, write I(x**0.5)."
            )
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


def _signed_parts(node: SyntaxNode) -> list[tuple[bool, SyntaxNode]]:
    """The parts of a sum from left to right, each with whether it is added."""
    parts = []
    while node.kind == "binary" and node.text in ("+", "-"):
        parts.append((node.text == "+", node.args[1]))
        node = node.args[0]
    parts.append((True, node))
    return [
        (added == (part.text == "+"), part.args[0])
        if part.kind == "unary" and part.text != "!"
        else (added, part)
        for added, part in reversed(parts)
    ]
