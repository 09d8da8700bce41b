"""From a greedy tree that may break rows to a feasible one, by a short walk."""

import numpy as np

from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.constraints import Budgets
from lagjax._search.heuristics.greedy import greedy
from lagjax._search.heuristics.rotations import is_tight, rotated
from lagjax._search.heuristics.walk import Walk
from subproblems.support.clock import Budget
from subproblems.support.ragged import spread
from subproblems.support.shapes import Indices, PerEdge

_SETTLING_ROUNDS = 40
_MOST_RAISES = 8
_RAISE = 3
_MOST_TO_POLISH = 5000  # edges of a tree


def mended(
    problem: Problem, tree: Indices, guide: PerEdge, prices: Prices | None, budget: Budget | None
) -> Indices | None:
    budget = budget or Budget()
    if prices is None and (budgets := problem._find(Budgets)):
        tree, prices = _within(budgets, problem, tree)
        guide = guide if prices is None else prices.prices
    if is_tight(problem) and not problem.is_feasible(tree):
        path = rotated(problem, guide, budget)
        tree = tree if path is None else path
        if path is not None and not budget.left:
            return path
    is_large = problem._count > _MOST_TO_POLISH
    if len(tree) < problem._count or (is_large and problem.is_feasible(tree)):
        return tree
    walk = Walk(problem, tree, guide, prices, np.random.default_rng(0))
    if not walk.settle(_SETTLING_ROUNDS, budget):
        return None
    if not is_large:
        walk.descend(walk.doubtful(), budget)
    return walk.tree


def _within(budgets: Budgets, problem: Problem, tree: Indices) -> tuple[Indices, Prices | None]:
    """With no relaxation yet, raise each budget's price until the greedy tree keeps it."""
    steps = np.array([spread(amounts) or 1.0 for amounts in budgets.amounts])
    first = (problem._cheap_spread or 1.0) / steps
    multipliers = np.zeros(len(steps))
    prices = None
    for _ in range(_MOST_RAISES):
        if not (over := budgets.amounts[:, tree].sum(axis=1) > budgets.limits).any():
            break
        multipliers = np.where(over, np.maximum(_RAISE * multipliers, first), multipliers)
        prices = Prices(np.empty(0), problem.weights).dualising(budgets, multipliers)
        tree = greedy(problem, prices.prices)
    return tree, prices
