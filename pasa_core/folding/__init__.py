"""Rows into a partition's state, which is a pure function of its records.

A partition has a block for each pane, and a block has four parts: cells, sums, a sample and
clusters. Each part can `take` rows, be `aligned` with other columns, `merge` with another of its
kind, and be `restricted` to fewer terms. `stored/` turns them into bytes.
"""
