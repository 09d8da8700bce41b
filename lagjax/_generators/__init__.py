"""Generate random instances from a seed."""

from lagjax._generators.families import generate

__all__ = ["generate"]
