"""The one compiled loop, and the host code that batches, times and certifies its runs."""
