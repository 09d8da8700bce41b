"""Run the benchmarks and the papers' tables, each as `python -m experiments.NAME`."""
