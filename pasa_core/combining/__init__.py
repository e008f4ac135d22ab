"""Blocks into an estimate. `estimate.py` has the steps in the order of docs/method.md."""
