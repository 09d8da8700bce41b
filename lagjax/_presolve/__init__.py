"""Shrink an instance by probing and propagation, and keep the way back to the original."""
