"""JSON files, from lines of text to columns."""
