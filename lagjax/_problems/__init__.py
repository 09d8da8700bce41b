"""Define the public problem classes: checked, immutable instances that can judge a solution."""

from lagjax._problems.any_tree import SpanningTree
from lagjax._problems.conflict_tree import ConflictTree
from lagjax._problems.connected_matching import ConnectedMatching
from lagjax._problems.degree_tree import DegreeTree
from lagjax._problems.own_model import Model
from lagjax._problems.problem import Problem
from lagjax._problems.quadratic_tree import QuadraticTree
from lagjax._problems.stable_set import KStableSet
from lagjax._problems.trees import TreeProblem

_ALL = ConflictTree, QuadraticTree, DegreeTree, SpanningTree, KStableSet, ConnectedMatching, Model
CLASSES: dict[str, type[Problem]] = {each.kind: each for each in _ALL}

__all__ = [
    "CLASSES",
    "ConflictTree",
    "ConnectedMatching",
    "DegreeTree",
    "KStableSet",
    "Model",
    "Problem",
    "QuadraticTree",
    "SpanningTree",
    "TreeProblem",
]
