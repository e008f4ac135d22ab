"""The terms to try, and the models that hold them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations

from pasa_core.errors import ModelError
from pasa_core.formula import Factor, Term, parse_formula
from pasa_core.model import Model

_MOST_CANDIDATES = 2000


def written(term: Term) -> str:
    return ":".join(factor.written for factor in term)


def with_terms(model: Model, terms: Iterable[Term]) -> Model:
    """The model with more terms, and without an anchor, which would no longer fit it."""
    return replace(model, formula=" + ".join([model.formula, *map(written, terms)]), anchor=None)


def _factors(terms: Iterable[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def list_candidates(base: Model, order: int, extra: Sequence[str]) -> list[Term]:
    """Every interaction of up to `order` of the base model's factors, then the `extra` terms."""
    present = base.parsed.written_terms
    factors = _factors(present)
    sizes = range(2, order + 1)
    count = sum(math.comb(len(factors), size) for size in sizes)
    if count > _MOST_CANDIDATES:
        raise ModelError(
            f"That makes {count:,} candidates, and the limit is {_MOST_CANDIDATES:,}. Lower the "
            "order, or use order 1 and list the candidates."
        )
    terms = [term for size in sizes for term in combinations(factors, size)]
    for text in extra:
        formula = f"{base.parsed.outcome.source} ~ {text}"
        parsed = parse_formula(formula, tuple(base.categorical))
        if parsed.offsets or not (parsed.terms and parsed.intercept):
            raise ModelError(f"The candidate {text!r} is not a term. Put it in the base formula.")
        terms += parsed.written_terms
    # a:b and b:a are one term, so only the first spelling of each counts.
    first_spellings: dict[frozenset[Factor], Term] = {}
    for term in [*present, *terms]:
        first_spellings.setdefault(frozenset(term), term)
    return [term for term in first_spellings.values() if term not in present]


def with_every_factor(base: Model, candidates: list[Term]) -> Model:
    """A model whose rows hold all that any candidate needs, so that all use the same rows."""
    present = _factors(base.parsed.written_terms)
    return with_terms(base, [(factor,) for factor in _factors(candidates) if factor not in present])
