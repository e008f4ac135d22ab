"""Where each term's columns stand in the internal design matrix.

It always starts with a constant. Then come the dense terms, which have no categorical factor and
one column each. Each of the other, sparse terms has a column for every combination of its levels.
Reference levels are dropped only when the blocks are combined: see coding.py.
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
    """The columns of one term, in which the first categorical factor varies fastest.

    `numeric` and `categorical` index the formula's lists of factors, and `shape` has the number of
    levels of each categorical one.
    """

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
        index = np.array([self.start])
        exists = np.array([True])
        stride = 1
        for chosen, size in zip(choices, self.shape, strict=True):
            levels = np.asarray(chosen, np.intp)
            index = np.add.outer(levels * stride, index).ravel()
            exists = np.logical_and.outer(levels >= 0, exists).ravel()
            stride *= size
        return np.where(exists, index, -1)


class Layout:
    """The internal columns of a formula, given the `counts` of each factor's levels."""

    def __init__(self, formula: Formula, counts: Sequence[int]) -> None:
        self.formula = formula
        self.counts = tuple(counts)
        self.width = 1
        spans = {}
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
        # Whether the dense columns are just the numeric factors, so that none needs computing.
        self.dense_is_plain = all(span.numeric == (i,) for i, span in enumerate(self.dense))

    def check_width(self, levels: Levels = ()) -> None:
        """Refuse a design with too many columns. `levels` lets the error suggest a better cure."""
        if self.width <= MAX_COLUMNS:
            return
        widest = max(self.spans, key=lambda span: span.width)
        raise TooManyColumnsError(
            f"The design needs more than {MAX_COLUMNS:,} columns: {term_name(widest.term)} "
            f"alone has {widest.width:,} so far. {_remedy_for(widest, levels)}"
        )

    def columns_in(self, other: "Layout", maps: Sequence[Sequence[int]] | None = None) -> Ints:
        """Where each column stands in a layout of the same terms. `maps` translates levels."""
        maps = maps or [range(count) for count in self.counts]
        sparse_columns = [
            span.columns_at([maps[i] for i in span.categorical]) for span in other.sparse
        ]
        return np.concatenate([np.arange(self.dense_width), *sparse_columns])

    def columns_of(self, part: "Layout") -> Ints:
        """Where the columns of a layout with fewer terms, and the same levels, stand here."""
        by_term = {span.term: span.columns for span in self.spans}
        index: Ints = np.r_[(0, *(by_term[span.term] for span in part.dense + part.sparse))]
        return index


def _remedy_for(span: TermSpan, levels: Levels) -> str:
    """What to do about a term that has too many levels. Its first few show if it is no category."""
    is_plain_field = not span.term[0].node.args
    if levels and is_plain_field:
        most_levels = max((levels[i] for i in span.categorical), key=len, default=())
        encodings = {encoding_of(level) for level in most_levels[:10]}
        if len(encodings) == 1 and (encoding := encodings.pop()):
            return f"It holds {REMEDIES[encoding]}"
    return "Group its rare levels, or leave it out."


@lru_cache(maxsize=64)
def layout_of(formula: Formula, counts: tuple[int, ...]) -> Layout:
    """A shared `Layout`. It is cached, since every batch asks for one."""
    return Layout(formula, counts)
