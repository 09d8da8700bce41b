"""Immutable, validated instances, with the cost and feasibility of a solution."""

from lagjax._problems.conflict import ConflictTree
from lagjax._problems.degree import DegreeTree
from lagjax._problems.graph import Problem
from lagjax._problems.quadratic import QuadraticTree
from lagjax._problems.stable import KStableSet
from lagjax._problems.tree import TreeProblem

__all__ = ["ConflictTree", "DegreeTree", "KStableSet", "Problem", "QuadraticTree", "TreeProblem"]
