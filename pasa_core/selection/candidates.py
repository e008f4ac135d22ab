"""The terms to try, and the models that hold them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from pasa_core.errors import ModelError
from pasa_core.formula import Factor, Term, parse_formula
from pasa_core.model import Model

_MOST = 2000


def written(term: Term) -> str:
    return ":".join(factor.written for factor in term)


def with_terms(model: Model, terms: Iterable[Term]) -> Model:
    return replace(model, formula=" + ".join([model.formula, *map(written, terms)]), anchor=None)


def _factors(terms: Iterable[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def list_candidates(base: Model, order: int, extra: Sequence[str]) -> list[Term]:
    present = base.parsed.written_terms
    factors, sizes = _factors(present), range(2, order + 1)
    if (count := sum(math.comb(len(factors), size) for size in sizes)) > _MOST:
        raise ModelError(
            f"That makes {count:,} candidates, and the limit is {_MOST:,}. Lower the order, or "
            "use order 1 and list the candidates."
        )
    terms = [term for size in sizes for term in combinations(factors, size)]
    for text in extra:
        formula = f"{base.parsed.outcome.source} ~ {text}"
        parsed = parse_formula(formula, tuple(base.categorical))
        if parsed.offsets or not (parsed.terms and parsed.intercept):
            raise ModelError(f"The candidate {text!r} is not a term. Put it in the base formula.")
        terms += parsed.written_terms
    seen = {frozenset(term): term for term in reversed([*present, *terms])}
    return [t for t in dict.fromkeys(terms) if seen[frozenset(t)] == t and t not in present]


def with_every_factor(base: Model, candidates: list[Term]) -> Model:
    """A model whose rows hold all that any candidate needs, so that all use the same rows."""
    known = _factors(base.parsed.written_terms)
    return with_terms(base, [(factor,) for factor in _factors(candidates) if factor not in known])
