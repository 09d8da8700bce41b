"""Seeded random instances."""

from lagjax._generators.families import generate

__all__ = ["generate"]
