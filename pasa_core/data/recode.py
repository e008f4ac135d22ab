"""Translate a batch's level codes into a table of levels that grows as they appear."""

import numpy as np

from pasa_core.data.layout import Layout
from pasa_core.data.levels import Levels
from pasa_core.data.rows import Rows
from pasa_core.formula import Formula


def recode(
    formula: Formula, rows: Rows, levels: Levels, known: list[list[str]]
) -> tuple[Rows, list[list[str]]]:
    """Recode rows from their batch's `levels` to the `known` ones, adding those that are new.

    It returns the rows and the grown table, and leaves `known` as it is. New levels stand in order
    of first appearance, which is the same however the rows were cut into batches.
    """
    if not known:
        return rows, known
    maps, grown = [], []
    for codes, names, old in zip(rows.codes, levels, known, strict=True):
        index = {name: i for i, name in enumerate(old)}
        unknown = np.array([name not in index for name in names])
        if unknown.any():
            first_rows = np.full(len(names), len(codes))
            new_rows = np.flatnonzero(unknown.take(codes))
            np.minimum.at(first_rows, codes[new_rows], new_rows)
            for code in codes[np.sort(first_rows[first_rows < len(codes)])].tolist():
                index.setdefault(names[code], len(index))
        maps.append([index.get(name, 0) for name in names])
        grown.append(list(index))
    if grown != known:
        Layout(formula, [len(names) for names in grown]).check_width(grown)
    return rows.recoded(maps), grown
