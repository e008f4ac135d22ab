"""The compiled kernels. Installation builds them (hatch_build.py), and NumPy stands in without."""
