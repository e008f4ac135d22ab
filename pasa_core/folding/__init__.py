"""Fold batches of rows into a block's small state. docs/method.md gives the reasoning."""
