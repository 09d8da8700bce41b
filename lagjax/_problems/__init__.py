"""Immutable, validated instances, with the cost and feasibility of a solution."""

from typing import Any

from lagjax._problems.conflict import ConflictTree
from lagjax._problems.degree import DegreeTree
from lagjax._problems.graph import Problem
from lagjax._problems.matching import ConnectedMatching
from lagjax._problems.quadratic import QuadraticTree
from lagjax._problems.stable import KStableSet
from lagjax._problems.tree import TreeProblem

_ALL = ConflictTree, QuadraticTree, DegreeTree, KStableSet, ConnectedMatching
CLASSES: dict[str, Any] = {each.kind: each for each in _ALL}

__all__ = [
    "CLASSES",
    "ConflictTree",
    "ConnectedMatching",
    "DegreeTree",
    "KStableSet",
    "Problem",
    "QuadraticTree",
    "TreeProblem",
]
