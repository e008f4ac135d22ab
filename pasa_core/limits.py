"""Limits that keep time and memory bounded. docs/records.md lists them for users."""

MAX_FORMULA_LENGTH = 10_000
MAX_FORMULA_DEPTH = 40
MAX_COLUMNS = 1_000
MAX_LEVEL_LENGTH = 256
MAX_ROWS_HELD = 10_000_000

# A value squared, times a weight and a working weight of μ³, still fits a double.
MAX_MAGNITUDE = 1e50

# JSON readers recurse, and no real record comes near this.
MAX_JSON_DEPTH = 64
