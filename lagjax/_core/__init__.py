"""Define what a relaxation is, and the loops that run on one, in pure JAX.

Nothing in this package uses threads, clocks or NumPy.
"""
