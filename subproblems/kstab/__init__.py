"""The cheapest stable set of exactly k vertices (Samer's thesis, chapter 4)."""

from subproblems.kstab._oracle import Oracle, StableSets

__all__ = ["Oracle", "StableSets"]
