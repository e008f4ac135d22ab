"""Rows as cells, and the sums of cells that are pooled."""

from dataclasses import replace

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.data.rows import Moments, Rows, Squares, concatenate
from pasa_core.folding.plan import FoldPlan
from pasa_core.native.grouping import Groups, Powers, add_powers


def as_cells(plan: FoldPlan, rows: Rows) -> Rows:
    """Each plain row as a cell of its own."""
    if rows.moments is not None:
        return rows
    ones = np.ones(len(rows))
    weight = ones if rows.weight is None else rows.weight
    saturated = weight * plan.family.saturated(rows.y) + 0.0  # never −0
    moments: list[Floats] = [ones, 0 * ones, saturated]
    moments += [weight**2, 0 * ones, 0 * ones] if plan.robust else []
    values = np.vstack([rows.y, weight, *rows.predictors])
    return replace(rows, columns=values, weighted=True, moments=np.array(moments))


def as_plain(plan: FoldPlan, rows: Rows) -> Rows:
    """Cells of one record each as plain rows, which cost less. Others stay as they are."""
    if rows.moments is None or rows.n > len(rows):
        return rows
    values = rows.values if plan.weighted else np.delete(rows.values, 1, axis=0)
    return replace(rows, columns=values, weighted=plan.weighted, moments=None)


def joined(plan: FoldPlan, pieces: list[Rows]) -> Rows:
    if any(piece.moments is not None for piece in pieces):
        pieces = [as_cells(plan, piece) for piece in pieces]
    return concatenate(pieces)


def pooled(plan: FoldPlan, pieces: list[Rows], groups: Groups) -> Rows:
    """One cell for each group. The groups number the pieces' rows one after another."""
    if len(groups.firsts) == len(groups.of):
        return joined(plan, pieces)
    table, rows = pieces[0], pieces[-1]
    is_large = table.moments is not None and len(table) > len(rows)
    if is_large and groups.of[len(table) - 1] == len(table) - 1:  # Its own cells are distinct.
        return _updated(plan, table, rows, groups)
    return _summed(plan, pieces, groups)


def _updated(plan: FoldPlan, table: Rows, rows: Rows, groups: Groups) -> Rows:
    """Only the cells that the rows meet are worked out again."""
    own, is_met = len(table), np.zeros(len(groups.firsts), bool)
    is_met[groups.of[own:]] = True
    met = np.flatnonzero(is_met[:own])
    places, count = np.arange(len(met)), len(met)
    among = Groups(
        of=np.concatenate([places, (np.cumsum(is_met) - 1).take(groups.of[own:])]),
        firsts=np.concatenate([places, groups.firsts[own:] - own + count]),
    )
    cells = _summed(plan, [table[met], rows], among)
    whole = concatenate([table, cells[count:]])
    for line, changed in zip(_sums_of(whole), _sums_of(cells), strict=True):
        line[met] = changed[:count]
    return whole


def _sums_of(cells: Rows) -> list[Floats]:
    return [*cells.columns[:2], *(() if cells.moments is None else cells.moments)]


def _summed(plan: FoldPlan, pieces: list[Rows], groups: Groups) -> Rows:
    ends = np.cumsum([len(piece) for piece in pieces])
    places, size = np.split(groups.of, ends[:-1]), len(groups.firsts)
    firsts = np.split(groups.firsts, np.searchsorted(groups.firsts, ends[:-1]))
    pairs = zip(pieces, firsts, ends, strict=True)
    cells = concatenate(
        [as_cells(plan, rows[first - (end - len(rows))]) for rows, first, end in pairs]
    )

    # Distances are from each cell's first outcome, so an outcome near 1e9 loses no digits.
    sums = np.zeros((size, len(Powers._fields)))
    for rows, place in zip(pieces, places, strict=True):
        if (within := rows.within) is None:
            add_powers(sums, place, cells.y, rows, plan.family.saturated(rows.y))
        else:
            own = _powers(rows.values[1], within, rows.y - cells.y.take(place))
            if np.array_equal(place, np.arange(len(place))):  # as a table's own cells usually are
                sums[: len(place)] += np.transpose(own)
            else:
                sums += np.transpose([np.bincount(place, power, size) for power in own])
    total = Powers(*sums.T)
    shift = total.first / total.weight
    moments = [total.records, np.maximum(total.second - shift * total.first, 0), total.saturated]
    if plan.robust:
        residual_sum = total.squared_first - shift * total.squared_weight
        spread = total.squared_second - shift * (total.squared_first + residual_sum)
        moments += [total.squared_weight, residual_sum, np.maximum(spread, 0)]
    cells.values[0] += shift
    cells.values[1] = total.weight
    return replace(cells, moments=np.array(moments))


def _powers(weight: Floats, within: Moments, distance: Floats) -> Powers:
    """Of cells whose means are at some distance from the origin."""
    own = within.squares or Squares(*np.zeros((3, len(weight))))
    residual_sum = own.residual_sum + own.weight * distance
    return Powers(
        records=within.records,
        saturated=within.saturated,
        weight=weight,
        first=weight * distance,
        second=within.spread + weight * distance**2,
        squared_weight=own.weight,
        squared_first=residual_sum,
        squared_second=own.spread + (own.residual_sum + residual_sum) * distance,
    )
