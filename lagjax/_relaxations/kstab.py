"""`kstab` and `matching`: bounds from the stable sets of the right size."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from lagjax._problems import KStableSet
from lagjax._verdict import Finding
from subproblems._clock import Budget
from subproblems._exact import as_integers, float_down
from subproblems.kstab import Oracle
from subproblems.kstab._matching_bounds import best_theorem_13, theorem_11


def cheapest_stable_set(problem: Any, budget: Budget, **options: Any) -> Finding:
    """For mstcc this drops the tree's constraints, and keeps only its number of edges."""
    oracle = Oracle(len(problem.weights), problem._pairs, problem._count, **options)
    bound, sets, finished, nodes = oracle.solve(problem.weights, time_limit=budget)
    return Finding(bound, next(filter(problem.is_feasible, sets), None), finished, max(nodes, 1))


def matching_bound(problem: KStableSet, budget: Budget) -> Finding:
    """The best of the thesis' Theorems 11 and 13."""
    weights, denominator = as_integers(problem.weights)
    arguments = problem.edges.tolist(), weights, problem.k, budget
    best = max(best_theorem_13(*arguments), *theorem_11(*arguments))
    bound = best if best == math.inf else float_down(Fraction(int(best), denominator))
    return Finding(bound, np.sort(problem._plain), budget.left > 0)
