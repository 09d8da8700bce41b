"""Provide the bounds for pair costs that rest on the Gilmore–Lawler evaluation."""
