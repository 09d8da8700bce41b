"""Compute the semidefinite bound, for pair costs, conflicts and stable sets.

docs/methods.md derives the bound, and defines the symbols that this package uses: the lifted matrix
Y, the dual matrix S, and the multipliers L of the lifted rows.
"""
