"""A solution from Lagrangean costs or a primal point, in milliseconds and with no compilation."""

import numpy as np

from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._problems.constraints import Choice, DegreeLimits, Spanning
from lagjax._search.heuristics.exchange import descend
from lagjax._search.heuristics.greedy import degree_tree, greedy
from subproblems.support import pace
from subproblems.support.shapes import Indices, PerEdge, PerPair

LATEST_REPAIR = 0.2  # seconds past the time limit
_MOST_VERTICES = 20_000  # the greedy algorithms take quadratic time
_MOST_ENTRIES = 400_000  # of the n×m table that each exchange scans


def guides(problem: Problem, relaxed: Bounds | None) -> list[PerEdge]:
    """Costs under which a greedy choice follows the relaxation."""
    if relaxed is None:
        return [problem.weights]
    costs = problem.weights if relaxed.prices is None else relaxed.prices.prices
    if relaxed.primal is None or has_degree_path(problem):
        return [costs]
    return [np.argsort(np.lexsort((costs, -relaxed.primal))).astype(float), costs]


def repair(problem: Problem, guide: PerEdge) -> Indices | None:
    """Greedy, then a descent. It may not be feasible."""
    if not _is_repairable(problem):
        return None
    if has_degree_path(problem):
        return degree_tree(problem, guide)
    chosen = greedy(problem, guide)
    if not _affords_descent(problem):
        return chosen
    own, pairs = as_quadratic(problem)
    if pairs.dtype != bool:
        return descend(problem, own, pairs, chosen)
    # A conflict outweighs any one exchange.
    return descend(problem, own / (2 * np.ptp(own) or 1), pairs.view(np.int8), chosen)


def repair_seconds(problem: Problem) -> float:
    """About how long `repair` takes."""
    if not _is_repairable(problem):
        return 0.0
    size = len(problem.weights)
    seconds = 1.5e-9 * problem.num_vertices**2 + 3e-7 * size + 5e-7 * len(problem._conflicts.pairs)
    if not has_degree_path(problem) and _affords_descent(problem):
        seconds += 2e-8 * size**2 + 5e-9 * problem._count**2 * size
    return pace.here(seconds)


def has_degree_path(problem: Problem) -> bool:
    """Whether the fast heuristics for degree limits alone apply."""
    return problem._has_only(Spanning, DegreeLimits)


def as_quadratic(problem: Problem) -> tuple[PerEdge, PerPair]:
    """Each edge's own cost, and each pair's cost or whether it is a conflict."""
    given = problem._pair_costs
    if given is None:
        return problem.weights, problem._conflicts.matrix()
    pairs = given + given.T
    np.fill_diagonal(pairs, 0)
    return problem.weights + given.diagonal(), pairs


def _is_repairable(problem: Problem) -> bool:
    chooses = any(isinstance(constraint, Choice) for constraint in problem._constraints)
    return chooses and problem.num_vertices <= _MOST_VERTICES


def _affords_descent(problem: Problem) -> bool:
    return problem._spans and problem._count * problem.num_edges <= _MOST_ENTRIES
