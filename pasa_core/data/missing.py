"""Every spelling of a missing value. Empty text is missing by every route."""

# In a file, in any column: what R, pandas, Excel and databases write.
FILE_MARKERS = frozenset(["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "null", "NULL"])

# In a record, and only where a number or a time is needed: as a level, NA may be Namibia.
# Stored counts of skipped records rest on this set, so it does not grow.
RECORD_MARKERS = frozenset(["", "NA", "N/A", "null"])


def is_absent(value: object) -> bool:
    """None, or pandas' NA or NaT, which are told by name so that pandas is not imported."""
    return value is None or type(value).__name__ in ("NAType", "NaTType")
