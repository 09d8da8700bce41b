"""Probing, and the smaller instance that it leaves."""
