"""Fit a Spark or Dask DataFrame where it lies. Workers fold its rows, and only bytes come back."""
