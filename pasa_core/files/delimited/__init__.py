"""CSV and its kin, from lines of text to columns."""
