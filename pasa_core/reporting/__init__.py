"""An estimate into a result: its tests and intervals, and what must be said of it."""
