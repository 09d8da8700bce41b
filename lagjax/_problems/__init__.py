"""Immutable, validated instances, with the cost and feasibility of a solution."""

from lagjax._problems.any_tree import SpanningTree
from lagjax._problems.connected_matching import ConnectedMatching
from lagjax._problems.problem import Problem
from lagjax._problems.stable_set import KStableSet
from lagjax._problems.trees import ConflictTree, DegreeTree, QuadraticTree, TreeProblem

_ALL = ConflictTree, QuadraticTree, DegreeTree, SpanningTree, KStableSet, ConnectedMatching
CLASSES: dict[str, type[Problem]] = {each.kind: each for each in _ALL}

__all__ = [
    "CLASSES",
    "ConflictTree",
    "ConnectedMatching",
    "DegreeTree",
    "KStableSet",
    "Problem",
    "QuadraticTree",
    "SpanningTree",
    "TreeProblem",
]
