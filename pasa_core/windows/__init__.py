"""Where a window ends, and which panes a partition must keep, when some dates may be wrong.

A stream, a topic read as it stands and a file each give a `Timeline`, and `end.py` chooses the end
from those by one rule. `doubts.py` warns when that end may be wrong, and `retention.py` keeps the
panes that any possible end would need. docs/explanation/dependence.md explains the rule to users.

Time is counted in panes throughout, and `count` is the number of panes in a window. The *latest*
records are the last to arrive, whatever their dates.
"""
