"""Provide small helpers that know nothing of graphs or bounds."""
