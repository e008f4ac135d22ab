"""The fault harness. tests/system/test_faults.py runs it briefly, benchmarks/faults.py at length."""
