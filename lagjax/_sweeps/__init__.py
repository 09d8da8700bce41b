"""Sweeps: instances × rules × settings, ranked."""
