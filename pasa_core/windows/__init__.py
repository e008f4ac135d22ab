"""Where a window ends, and which panes a partition must keep, when some dates may be wrong.

A stream, a topic read as it stands and a file each give a `Timeline`, and `end.py` chooses the end
from those by one rule. docs/explanation/dependence.md explains the rule to users.
"""
