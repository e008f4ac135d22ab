"""The arithmetic of cells: turn rows into cells and back, and pool those that are alike."""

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
    zeros = np.zeros(len(rows))
    saturated = weight * plan.family.saturated(rows.y) + 0.0  # Adding 0 turns −0 into 0.
    moments: list[Floats] = [ones, zeros, saturated]  # in the order of `Rows.within`
    if plan.robust:
        moments += [weight**2, zeros, zeros]
    values = np.vstack([rows.y, weight, *rows.predictors])
    return replace(rows, columns=values, weighted=True, moments=np.array(moments))


def as_plain(plan: FoldPlan, rows: Rows) -> Rows:
    """Cells of one record each as plain rows, which cost less. Others stay as they are."""
    if rows.moments is None or rows.n > len(rows):
        return rows
    values = rows.values if plan.weighted else np.delete(rows.values, 1, axis=0)
    return replace(rows, columns=values, weighted=plan.weighted, moments=None)


def joined(plan: FoldPlan, pieces: list[Rows]) -> Rows:
    """The pieces one after another. If any of them is cells, they all become cells."""
    if any(piece.moments is not None for piece in pieces):
        pieces = [as_cells(plan, piece) for piece in pieces]
    return concatenate(pieces)


def pooled(plan: FoldPlan, pieces: list[Rows], groups: Groups) -> Rows:
    """One cell for each group, from a batch or from the table and then a batch.

    The groups number the pieces' rows one after another.
    """
    if len(groups.firsts) == len(groups.of):
        return joined(plan, pieces)
    table, rows = pieces[0], pieces[-1]
    is_large_table = table.moments is not None and len(table) > len(rows)
    # Groups are numbered as they appear, so this shows that the table's cells all differ.
    is_distinct = groups.of[len(table) - 1] == len(table) - 1
    if is_large_table and is_distinct:
        return _updated(plan, table, rows, groups)
    return _summed(plan, pieces, groups)


def _updated(plan: FoldPlan, table: Rows, rows: Rows, groups: Groups) -> Rows:
    """Pool a few rows into a large table, working out again only the cells that they touch."""
    table_size = len(table)
    groups_of_rows = groups.of[table_size:]
    is_touched = np.zeros(len(groups.firsts), bool)
    is_touched[groups_of_rows] = True
    touched = np.flatnonzero(is_touched[:table_size])

    # Number the groups afresh, as if the table had only the cells that are touched.
    count = len(touched)
    new_numbers = np.cumsum(is_touched) - 1
    renumbered = Groups(
        of=np.concatenate([np.arange(count), new_numbers.take(groups_of_rows)]),
        firsts=np.concatenate([np.arange(count), groups.firsts[table_size:] - table_size + count]),
    )
    cells = _summed(plan, [table[touched], rows], renumbered)

    whole = concatenate([table, cells[count:]])
    for column, changed in zip(_totals_of(whole), _totals_of(cells), strict=True):
        column[touched] = changed[:count]
    return whole


def _totals_of(cells: Rows) -> list[Floats]:
    """The columns that pooling changes: the mean outcome, the weight and the moments."""
    return [*cells.columns[:2], *(() if cells.moments is None else cells.moments)]


def _summed(plan: FoldPlan, pieces: list[Rows], groups: Groups) -> Rows:
    """Pool all the pieces. Each group's first row gives its cell's predictors."""
    ends = np.cumsum([len(piece) for piece in pieces])
    firsts_by_piece = np.split(groups.firsts, np.searchsorted(groups.firsts, ends[:-1]))
    first_rows = [
        piece[firsts - (end - len(piece))]
        for piece, firsts, end in zip(pieces, firsts_by_piece, ends, strict=True)
    ]
    cells = concatenate([as_cells(plan, rows) for rows in first_rows])

    # Distances are from each cell's first outcome, so an outcome near 1e9 loses no digits.
    sums = np.zeros((len(cells), len(Powers._fields)))
    for piece, places in zip(pieces, np.split(groups.of, ends[:-1]), strict=True):
        within = piece.within
        if within is None:
            add_powers(sums, places, cells.y, piece, plan.family.saturated(piece.y))
            continue
        powers = _powers_of_cells(piece.values[1], within, piece.y - cells.y.take(places))
        if np.array_equal(places, np.arange(len(places))):  # A table's cells are usually in order.
            sums[: len(places)] += np.transpose(powers)
        else:
            sums += np.transpose([np.bincount(places, power, len(cells)) for power in powers])

    # Move the origin from the first outcome to the mean.
    total = Powers(*sums.T)
    shift = total.first / total.weight
    moments = [total.records, np.maximum(total.second - shift * total.first, 0), total.saturated]
    if plan.robust:
        residual_sum = total.squared_first - shift * total.squared_weight
        spread = total.squared_second - shift * (total.squared_first + residual_sum)
        moments += [total.squared_weight, residual_sum, np.maximum(spread, 0)]
    cells.values[0] += shift  # the outcome
    cells.values[1] = total.weight
    return replace(cells, moments=np.array(moments))


def _powers_of_cells(weight: Floats, within: Moments, distance: Floats) -> Powers:
    """The sums of powers of cells whose means lie at `distance` from their groups' origins."""
    squares = within.squares or Squares(*np.zeros((3, len(weight))))
    residual_sum = squares.residual_sum + squares.weight * distance
    return Powers(
        records=within.records,
        saturated=within.saturated,
        weight=weight,
        first=weight * distance,
        second=within.spread + weight * distance**2,
        squared_weight=squares.weight,
        squared_first=residual_sum,
        squared_second=squares.spread + (squares.residual_sum + residual_sum) * distance,
    )
