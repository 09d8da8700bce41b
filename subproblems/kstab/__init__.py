"""The cheapest stable set of exactly k vertices (Samer's thesis, chapter 4)."""

from subproblems.kstab._oracle import BRANCHINGS, CUTS, Oracle, StableSets, stable_set_program

__all__ = ["BRANCHINGS", "CUTS", "Oracle", "StableSets", "stable_set_program"]
