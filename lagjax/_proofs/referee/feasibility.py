"""Whether a solution is feasible, and what it costs."""

import math

import numpy as np

from lagjax._problems import Problem
from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import Exact, down, total
from lagjax._proofs.referee.arrays import indices
from lagjax._proofs.referee.instance import Instance, allowed_edges, whole
from lagjax._proofs.referee.textbook import forest
from subproblems.support.shapes import Edges, Indices


def value(problem: Problem, chosen: Indices) -> float:
    """The objective, rounded to the side on which it bounds the optimum."""
    indices("solution", chosen, len(problem.weights))
    if problem.kind == "wcm":
        if not _is_connected_matching(problem.num_vertices, problem.edges, chosen):
            raise Refuted("the solution is not feasible")
        return down(total(problem.weights[chosen]))
    instance = whole(problem)
    chosen = np.append(
        chosen, np.arange(len(problem.weights), len(instance.weights))
    )  # to the roots
    cost = cost_if_feasible(instance, chosen)
    if cost == math.inf or not allowed_edges(problem, instance)[chosen].all():
        raise Refuted("the solution is not feasible")
    return 0.0 + down(-cost) if problem._maximises else 0.0 - down(-cost)


def cost_if_feasible(instance: Instance, chosen: Indices) -> Exact:
    """Or else infinity."""
    if not _is_feasible(instance, chosen):
        return math.inf
    cost = total(instance.weights[chosen])
    if instance.pair_costs is not None:
        cost += total(instance.pair_costs[np.ix_(chosen, chosen)])
    return cost


def _is_feasible(instance: Instance, chosen: Indices) -> bool:
    held = np.zeros(len(instance.weights), bool)
    held[chosen] = True
    if not len(chosen) == held.sum() == instance.count:
        return False
    if held[instance.conflicts].all(axis=1).any():
        return False
    if instance.edges is None:
        return True
    if np.any(instance.forced & ~held):
        return False
    if any(total(amounts[chosen]) > limit for amounts, limit in instance.budgets):
        return False
    ends = instance.edges[chosen]
    degrees = np.bincount(ends.ravel(), minlength=instance.size)
    if instance.limits is not None and np.any(degrees > instance.limits):
        return False
    return len(forest(instance.size, ends, np.zeros(len(ends)))) == instance.count


def _is_connected_matching(size: int, edges: Edges, chosen: Indices) -> bool:
    covered = np.bincount(edges[chosen].ravel(), minlength=size)
    inside = edges[(covered[edges] > 0).all(axis=1)]
    joins = len(forest(size, inside, np.zeros(len(inside))))
    return covered.max() <= 1 and joins >= covered.sum() - 1
