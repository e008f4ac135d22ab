"""Turn a partition's state into named parts of bytes, and back.

Whatever is loaded is checked, and none of it is run. The names and order of the fields of every
Struct here are part of a stored format, and must not change.
"""
