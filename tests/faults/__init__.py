"""The fault harness. A system test runs it briefly, and benchmarks/faults.py at length."""
