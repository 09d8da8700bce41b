"""Pure JAX: what a relaxation is, and the one loop. No threads, clocks or NumPy."""
