"""Benchmarks and the papers' tables. Run each from the repository: `python -m experiments.NAME`."""
