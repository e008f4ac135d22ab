import pytest

from pasa_core.combining.pool import Pool


@pytest.fixture
def paths(monkeypatch):
    """Where the rows of the test's fits were when their blocks were combined.

    A test that names a path asserts that it is in this set, since a change of a default size can
    quietly send its rows another way.

    - "tail": in a batch that is not yet full
    - "cells": held exactly
    - "folded": in the sums, with a sample of only some of them
    - "least squares": in the sums of a linear model, which are exact and need no cells
    """
    reached, line_up = set(), Pool.__init__

    def watched(pool, *arguments, **named):
        line_up(pool, *arguments, **named)
        for aligned in pool.summaries:
            summary = aligned.placed.summary
            if summary.tail is not None:
                reached.add("tail")
            if summary.cells.table is not None:
                reached.add("cells")
            if aligned.sums is not None:
                is_exact = pool.family.linear and not summary.plan.max_cells
                reached.add("least squares" if is_exact else "folded")

    monkeypatch.setattr(Pool, "__init__", watched)
    return reached
