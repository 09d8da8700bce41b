"""Preprocessing and the exact searches."""
