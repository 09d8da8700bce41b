"""A solution from Lagrangean costs or a primal point, in milliseconds and with no compilation."""

from typing import Any

import numpy as np

from lagjax._heuristics import greedy
from lagjax._heuristics.exchange import descend
from lagjax._problems import ConflictTree, DegreeTree, Problem, QuadraticTree
from subproblems import _pace
from subproblems._bitsets import adjacency_matrix

LATEST_REPAIR = 0.2  # seconds past the time limit
_MOST_VERTICES = 20_000  # the greedy algorithms take quadratic time
_MOST_ENTRIES = 400_000  # of the n×m table that each exchange scans


def guides(problem: Problem, prices: Any, primal: np.ndarray | None) -> list[np.ndarray]:
    """Costs under which a greedy choice follows the relaxation."""
    costs = problem.weights if prices is None else prices.prices
    if primal is None or isinstance(problem, DegreeTree):
        return [costs]
    return [np.argsort(np.lexsort((costs, -primal))).astype(float), costs]


def repair_seconds(problem: Any) -> float:
    """About how long `repair` takes."""
    if problem.num_vertices > _MOST_VERTICES or problem.kind == "wcm":
        return 0.0
    size = len(problem.weights)
    seconds = 1.5e-9 * problem.num_vertices**2 + 3e-7 * size
    if isinstance(problem, DegreeTree):
        return _pace.here(seconds)
    seconds += 5e-7 * len(getattr(problem, "_pairs", ()))
    if problem.kind != "kstab" and problem._count * size <= _MOST_ENTRIES:
        seconds += 2e-8 * size**2 + 5e-9 * problem._count**2 * size
    return _pace.here(seconds)


def repair(problem: Any, guide: np.ndarray) -> np.ndarray | None:
    """Greedy, then a descent. It may not be feasible."""
    if problem.num_vertices > _MOST_VERTICES or problem.kind == "wcm":
        return None
    if isinstance(problem, DegreeTree):
        return greedy.degree_tree(problem, guide)
    if not isinstance(problem, ConflictTree | QuadraticTree):
        return greedy.stable_set(problem, guide)
    tree = construct(problem, guide)
    if problem._count * problem.num_edges > _MOST_ENTRIES:
        return tree
    own, pairs = as_quadratic(problem)
    if pairs.dtype != bool:
        return descend(problem, own, pairs, tree)
    # A conflict outweighs any one exchange.
    return descend(problem, own / (2 * np.ptp(own) or 1), pairs.view(np.int8), tree)


def construct(problem: ConflictTree | QuadraticTree, guide: np.ndarray) -> np.ndarray:
    if isinstance(problem, ConflictTree):
        return greedy.conflict_tree(problem, guide)
    return problem._cheapest(guide)


def as_quadratic(problem: ConflictTree | QuadraticTree) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's own cost, and each pair's cost or whether it is a conflict."""
    if isinstance(problem, ConflictTree):
        return problem.weights, adjacency_matrix(problem.num_edges, problem.conflicts)
    pairs = problem.pair_costs + problem.pair_costs.T
    np.fill_diagonal(pairs, 0)
    return problem.weights + problem.pair_costs.diagonal(), pairs


def best_repair(problem: Problem, costs: list[np.ndarray]) -> np.ndarray | None:
    found = (repair(problem, guide) for guide in costs)
    feasible = [each for each in found if each is not None and problem.is_feasible(each)]
    return min(feasible, key=problem.cost, default=None)
