"""Bounds for pair costs that rest on the Gilmore–Lawler evaluation."""
