"""Provide the lower bounds. `methods.py` lists them, and `formulation.py` says what one is."""
