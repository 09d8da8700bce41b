"""Run sweeps, which try many rules and settings on many instances and rank them."""
