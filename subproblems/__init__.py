"""Solve the easy subproblems of Lagrangean relaxations, with arrays in and arrays out.

Nothing here imports lagjax, so the package can be used by itself.
"""
