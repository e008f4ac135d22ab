"""Find the rows that sum up a table, such as Total or Mean, which must not be fitted.

There are two searches, and `evidence` has the words and the thresholds of both. `by_sum` runs
during the first reading of any table, in constant memory, and needs no label. It finds only a
total or a mean at one end. `by_label` also finds other statistics and subtotals, but it holds the
numbers in memory, so it runs only on delimited text in which such a label has been seen.
"""
