"""Blocks into an estimate. `estimate.py` follows the steps of docs/explanation/method.md."""
