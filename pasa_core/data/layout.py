"""Where each term's columns stand in the internal design.

Internally there is always a constant, then the terms without a categorical factor, then one
column for every cell of each other term. No reference level is left out until the combine.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pasa_core.basics.arrays import Ints
from pasa_core.basics.limits import MAX_COLUMNS
from pasa_core.data.encoded_text import REMEDIES, encoding_of
from pasa_core.data.levels import Levels
from pasa_core.errors import TooManyColumnsError
from pasa_core.formula import Formula, Term
from pasa_core.formula.terms import term_name


@dataclass(frozen=True)
class TermSpan:
    """One term's columns. The first categorical factor varies fastest."""

    term: Term
    numeric: tuple[int, ...]
    categorical: tuple[int, ...]
    shape: tuple[int, ...]
    start: int

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.width)

    def columns_at(self, choices: Sequence[Sequence[int] | Ints]) -> Ints:
        """The column of each combination of the given levels, or −1 if one of them is −1."""
        index, known, stride = np.array([self.start]), np.array([True]), 1
        for chosen, size in zip(choices, self.shape, strict=True):
            levels = np.asarray(chosen, np.intp)
            index = np.add.outer(levels * stride, index).ravel()
            known = np.logical_and.outer(levels >= 0, known).ravel()
            stride *= size
        return np.where(known, index, -1)


class Layout:
    """`counts` is the number of levels of each categorical factor."""

    def __init__(self, formula: Formula, counts: Sequence[int]) -> None:
        self.formula, self.counts = formula, tuple(counts)
        spans, self.width = {}, 1
        for term in sorted(formula.terms, key=lambda term: any(f.categorical for f in term)):
            numeric = tuple(formula.numeric.index(f) for f in term if not f.categorical)
            categorical = tuple(formula.categorical.index(f) for f in term if f.categorical)
            shape = tuple(counts[i] for i in categorical)
            spans[term] = TermSpan(term, numeric, categorical, shape, self.width)
            self.width += spans[term].width
        self.spans = [spans[term] for term in formula.terms]
        self.dense = [span for span in self.spans if not span.categorical]
        self.sparse = [span for span in self.spans if span.categorical]
        self.dense_width = 1 + len(self.dense)
        self.dense_is_plain = all(span.numeric == (i,) for i, span in enumerate(self.dense))

    def check_width(self, levels: Levels = ()) -> None:
        if self.width > MAX_COLUMNS:
            widest = max(self.spans, key=lambda span: span.width)
            most = max((levels[i] for i in widest.categorical if levels), key=len, default=())
            alike = set(map(encoding_of, most[:10]))
            found = alike.pop() if len(alike) == 1 and not widest.term[0].node.args else None
            remedy = (
                f"It holds {REMEDIES[found]}"
                if found
                else "Group its rare levels, or leave it out."
            )
            raise TooManyColumnsError(
                f"The design needs more than {MAX_COLUMNS:,} columns: {term_name(widest.term)} "
                f"alone has {widest.width:,} so far. {remedy}"
            )

    def columns_in(self, other: "Layout", maps: Sequence[Sequence[int]] | None = None) -> Ints:
        """Where each column stands in a layout of the same terms. `maps` translates levels."""
        maps = maps or [range(count) for count in self.counts]
        cells = [span.columns_at([maps[i] for i in span.categorical]) for span in other.sparse]
        return np.concatenate([np.arange(self.dense_width), *cells])

    def columns_of(self, part: "Layout") -> Ints:
        """Where the columns of a layout with fewer terms, and the same levels, stand here."""
        own = {span.term: span.columns for span in self.spans}
        index: Ints = np.r_[(0, *(own[span.term] for span in part.dense + part.sparse))]
        return index


@lru_cache(maxsize=64)
def layout_of(formula: Formula, counts: tuple[int, ...]) -> Layout:
    return Layout(formula, counts)
