"""Find the rows that some direction fits perfectly, so that the MLE is at infinity."""

from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats, Ints, Mask
from pasa_core.combining.pool import Pool
from pasa_core.combining.start import Start
from pasa_core.glm.families import Binomial
from pasa_core.glm.links import Logit
from pasa_core.numerics.batch import Batch
from pasa_core.numerics.factorise import dependencies, inverse_root
from pasa_core.numerics.newton import maximise
from pasa_core.numerics.objective import Objective, Point
from pasa_core.numerics.quadratic import Quadratic

# Under separation each of Newton's steps moves a separated row's η by about 1, and the others' by
# nothing. The first is the line between the two, and the second what a sum of nothings may reach.
_MOVES, _MOVES_IN_ALL = 0.01, 0.1
# By the time a step promises less deviance than this, only the separated rows are still moving.
_SETTLED = 1e-6
# A column with less than this share of its information left has only rounding left.
_GONE = 1e-10
# A row is fitted almost perfectly when its score and weight together are below this.
_PERFECT = 5e-3
# A checking move changes the η of all but this share of the separated rows by at least this much.
# Anchored there, the sample has room for every row that is not fitted almost perfectly.
_CHECKING_SHARE, _CHECKING_ETA = 0.05, 5.0


@dataclass(frozen=True)
class Separation:
    """Which rows are predicted perfectly, and what can still be estimated without them.

    `rows` marks the separated rows in each batch at hand. The others determine the `free` columns,
    and say nothing along the `directions`.

    Folded rows outside the sample may yet disprove the separation. Then `checking_move` is set:
    another pass, anchored at β plus that move, would bring such rows into the sample.
    """

    rows: list[Mask]
    free: Ints
    directions: Floats
    checking_move: Floats | None = None


class SeparationSearch:
    def __init__(self, pool: Pool, start: Start) -> None:
        self._pool, self._start = pool, start
        self._batches = [kept.batch for kept in pool.at_hand]
        folded = [embedding.sums(sums.bounding_sums) for sums, embedding in pool.folded]
        self._bounding_sums: Floats = np.sum([*folded, *start.bounding_sums], axis=0)

    def by_cells(self) -> Separation | None:
        """Levels, or cells of an interaction, with one extreme outcome throughout. Exact."""
        pushes = self._cell_pushes()
        if not len(pushes):
            return None
        marked = np.abs(pushes).sum(axis=0)
        return self._describe([batch.design.times(marked) > 0 for batch in self._batches], pushes)

    def _cell_pushes(self) -> Floats:
        layout = self._pool.layout
        is_cell = np.zeros(layout.width, dtype=bool)
        is_cell[0] = layout.formula.spans_constant
        for span in layout.sparse:
            is_cell[span.columns] = not span.numeric
        held_up, held_down = self._bounding_sums > 0
        return np.eye(layout.width).compress(is_cell & (held_up != held_down), axis=0)

    def by_direction(self, earlier: Separation | None) -> Separation | None:
        """Any other direction. It is found on the kept rows and checked on all rows' sums."""
        family = self._pool.family
        pulls = [np.subtract(*family.bounds_eta(batch.rows.y)) for batch in self._batches]
        step = self._runaway_step(pulls)
        moves = [batch.design.times(step) for batch in self._batches]
        rows = [pull * move > _MOVES for pull, move in zip(pulls, moves, strict=True)]
        strays = (np.abs(m[~marked]).max(initial=0) for m, marked in zip(moves, rows, strict=True))
        if not any(marked.any() for marked in rows) or max(strays) > _MOVES:
            return None
        held_up, held_down = self._bounding_sums @ step
        if self._pool.folded and (held_up < -_MOVES_IN_ALL or held_down > _MOVES_IN_ALL):
            return None
        moved = np.concatenate([np.abs(m[marked]) for m, marked in zip(moves, rows, strict=True)])
        checking_move = step * (_CHECKING_ETA / np.quantile(moved, _CHECKING_SHARE))
        if earlier is not None:
            rows = [new | old for new, old in zip(rows, earlier.rows, strict=True)]
        found = self._describe(rows, np.vstack([self._cell_pushes(), step]))
        return replace(found, checking_move=checking_move) if self._pool.folded else found

    def _runaway_step(self, pulls: list[Floats]) -> Floats:
        """Fit a logistic model to the pulls. Under separation its steps never shrink."""
        logistic, batches = Binomial(Logit()), []
        for batch, pull in zip(self._batches, pulls, strict=True):
            outcome = ((1 + pull) / 2)[None]
            rows = replace(
                batch.rows, columns=outcome, weighted=False, has_offset=False, moments=None
            )
            batches.append(Batch(logistic, rows, batch.design))
        origin = np.zeros(self._pool.layout.width)
        point = Objective(Quadratic.zero(origin), batches, self._pool.mapper).at(origin)
        dependent, _ = dependencies(point.information(), self._start.free)
        free = self._start.free[~dependent]
        point = maximise(point, lambda point, step, promised: promised < _SETTLED, free).point
        return maximise(point, lambda point, step, promised: True, free).step

    def _describe(self, rows: list[Mask], pushes: Floats) -> Separation:
        free, width = self._start.free, self._pool.layout.width
        pairs = list(zip(self._batches, rows, strict=True))
        rest = sum((b.design.gram(1.0 * ~marked) for b, marked in pairs), np.zeros((width, width)))
        every = sum((b.design.gram(1.0 * marked) for b, marked in pairs), rest)
        if dependencies(every, free)[0].any():
            rest = self._without(pushes)
        dependent, directions = dependencies(rest, free)
        return Separation(rows, free[~dependent], directions)

    def _without(self, pushes: Floats) -> Floats:
        """Where too few rows are kept: the information with the known directions taken out."""
        information = self._start.information
        along = pushes @ information
        inner = along @ pushes.T
        dependent, _ = dependencies(inner, np.arange(len(pushes)))
        root = inverse_root(inner, np.flatnonzero(~dependent))
        if root is None:
            return information
        rest = information - (root @ along).T @ (root @ along)
        gone = rest.diagonal() < _GONE * information.diagonal()
        rest[gone], rest[:, gone] = 0, 0
        return rest


def looks_separated(point: Point, covariance: Floats, variance: float) -> bool:
    """Whether a row is fitted almost perfectly while its η has more than the given variance."""
    for fit in point.fits:
        prior = 1.0 if fit.batch.weight is None else fit.batch.weight
        near = np.abs(fit.likelihood.score) + fit.likelihood.weight < _PERFECT * prior
        if near.any() and fit.batch.design.variances(covariance)[near].max() > variance:
            return True
    return False
