"""Find the cheapest stable set of exactly k vertices, a k-stab (Samer's thesis, chapter 4)."""

from subproblems.kstab._oracle import BRANCHINGS, CUTS, KStabOracle, StableSets, stable_set_program

Oracle = KStabOracle  # This is its public name.

__all__ = ["BRANCHINGS", "CUTS", "Oracle", "StableSets", "stable_set_program"]
