"""Translate a batch's level codes into a table of levels that grows as they appear."""

import numpy as np

from pasa_core.data.layout import Layout
from pasa_core.data.levels import Levels
from pasa_core.data.rows import Rows
from pasa_core.formula import Formula


def recode(
    formula: Formula, rows: Rows, levels: Levels, known: list[list[str]]
) -> tuple[Rows, list[list[str]]]:
    """The rows and the grown table, whose levels stand in order of first appearance.

    That order is the same however the rows were cut into batches. `known` is left as it is.
    """
    if not known:
        return rows, known
    maps, grown = [], []
    for codes, names, old in zip(rows.codes, levels, known, strict=True):
        index = {name: i for i, name in enumerate(old)}
        unknown = np.array([name not in index for name in names])
        if unknown.any():
            first = np.full(len(names), len(codes))
            places = np.flatnonzero(unknown.take(codes))
            np.minimum.at(first, codes[places], places)
            for code in codes[np.sort(first[first < len(codes)])].tolist():
                index.setdefault(names[code], len(index))
        maps.append([index.get(name, 0) for name in names])
        grown.append(list(index))
    if grown != known:
        Layout(formula, [len(names) for names in grown]).check_width(grown)
    return rows.recoded(maps), grown
