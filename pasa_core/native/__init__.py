"""Apply the compiled kernels to PASA's own types: rows, designs, families and messages.

There is no C here. That is all in `pasa_core.kernels`, which knows only arrays. Where the kernels
are not built, the numeric functions here do the same work in NumPy, and the scanners are not used.
"""
