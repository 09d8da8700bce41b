"""`kstab` and `matching`: bounds from the stable sets of the right size."""

import math
from fractions import Fraction

import numpy as np

from lagjax._bounds.entry import Method
from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from subproblems.kstab import BRANCHINGS, CUTS, Oracle
from subproblems.kstab.theorems import best_theorem_13, theorem_11
from subproblems.support.clock import Budget
from subproblems.support.exact import as_integers, float_down

MOST_PAIRWISE = 10_000  # for the methods that hold a matrix over all pairs
ORACLE_OPTIONS = {"cuts": CUTS, "branching": BRANCHINGS}


def cheapest_stable_set(problem: Problem, budget: Budget, **options: str) -> Bounds:
    """For mstcc this drops the tree's constraints, and keeps only its number of edges."""
    found = oracle_for(problem, **options).solve(problem.weights, time_limit=budget)
    bounds = Bounds(problem, float(found.bound), iterations=max(found.nodes, 1))
    bounds.offer_solution(next(filter(problem.is_feasible, found.sets), None))
    return bounds.end_within(budget, finished=found.finished)


def matching_bound(problem: Problem, budget: Budget) -> Bounds:
    """The best of the thesis' Theorems 11 and 13."""
    weights, denominator = as_integers(problem.weights)
    arguments = problem._conflicts.pairs.tolist(), weights, problem._count, budget
    best = max(best_theorem_13(*arguments), *theorem_11(*arguments))
    bound = best if best == math.inf else float_down(Fraction(int(best), denominator))
    bounds = Bounds(problem, float(bound), iterations=1)
    bounds.offer_solution(np.sort(problem._plain))
    return bounds.end_within(budget, finished=budget.left > 0)


def oracle_for(problem: Problem, cuts: str = "none", branching: str = "variable") -> Oracle:
    pairs = problem._conflicts.pairs
    return Oracle(len(problem.weights), pairs, problem._count, cuts=cuts, branching=branching)


def stable_set_needs(problem: Problem) -> Needs:
    """The matrices of the conflicts, and a model for SCIP. Its search has a limit of its own."""
    size = len(problem.weights)
    pairs = len(problem._conflicts.pairs)
    return Needs.measured(5e-9 * size**2 + 1e-7 * pairs, 0, 6e7 + 8 * size**2 + 500 * pairs)


def _matching_needs(problem: Problem) -> Needs:
    return Needs.measured(2e-6 * problem.num_edges, 0, 1000 * problem.num_edges)


KSTAB = Method(
    name="kstab",
    host=cheapest_stable_set,
    needs=stable_set_needs,
    options=ORACLE_OPTIONS,
    most=MOST_PAIRWISE,
    checker="kstab",
)
MATCHING = Method(name="matching", host=matching_bound, needs=_matching_needs, most=MOST_PAIRWISE)
