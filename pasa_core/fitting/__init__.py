"""Fit files and DataFrames: the same blocks as a stream has, on threads."""
