"""A solution from Lagrangean costs or a primal point, in milliseconds and with no compilation."""

from collections.abc import Sequence

import numpy as np

from lagjax._bounds.layout import padded
from lagjax._bounds.so_far import Bounds, Prices
from lagjax._problems import Problem
from lagjax._problems.constraints import Choice, Conflicts, DegreeLimits, Spanning
from lagjax._search.heuristics.exchange import descend
from lagjax._search.heuristics.greedy import completed, degree_forest, greedy
from lagjax._search.heuristics.mending import mended
from lagjax._search.heuristics.rotations import is_tight
from subproblems.support import pace
from subproblems.support.clock import Budget
from subproblems.support.ragged import padded_rows
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerPair

LATEST_REPAIR = 0.2  # seconds past the time limit
_MOST_FOR_PRICES = 5000  # vertices; beyond, a fast path too follows the primal point
_MOST_ENTRIES = 400_000  # of the n×m table that each exchange scans


def guides(problem: Problem, relaxed: Bounds | None) -> list[PerEdge]:
    """Costs under which a greedy choice follows the relaxation."""
    if relaxed is None:
        return [problem.weights]
    costs = problem.weights if relaxed.prices is None else relaxed.prices.prices
    by_prices = has_degree_path(problem) and problem.num_vertices <= _MOST_FOR_PRICES
    if relaxed.primal is None or by_prices:
        return [costs]
    return [np.argsort(np.lexsort((costs, -relaxed.primal))).astype(float), costs]


def repair(
    problem: Problem, guide: PerEdge, prices: Prices | None = None, budget: Budget | None = None
) -> Indices | None:
    """Greedy, then exchanges. It may not be feasible."""
    if not _is_repairable(problem):
        return None
    if has_degree_path(problem):
        forest = degree_forest(problem, guide)
        tree = completed(problem, forest, guide)
        is_whole = len(forest) == problem._count
        return tree if is_whole else mended(problem, tree, guide, prices, budget)
    tree = greedy(problem, guide)
    if _affords_descent(problem):
        return descents([problem], *stacked_costs([problem]), tree[None])[0]
    if problem._spans and problem._rows:
        return mended(problem, tree, guide, prices, budget)
    return tree


def stacked_costs(problems: Sequence[Problem]) -> tuple[Matrix, np.ndarray]:
    owns, pairs = zip(*map(as_quadratic, problems), strict=True)
    if pairs[0].dtype == bool:  # a conflict outweighs any one exchange
        owns = tuple(own / (2 * np.ptp(own) or 1) for own in owns)
    size = max(map(len, owns))
    return padded_rows(owns, 0), np.array([padded(each, size, size) for each in pairs])


def descents(problems: Sequence[Problem], own: Matrix, pairs: np.ndarray, trees: Matrix) -> Matrix:
    return descend(problems, own, pairs.view(np.int8) if pairs.dtype == bool else pairs, trees)


def repair_seconds(problem: Problem) -> float:
    """About how long `repair` takes."""
    if not _is_repairable(problem):
        return 0.0
    size = len(problem.weights)
    seconds = 3e-7 * size + 5e-7 * len(problem._conflicts.pairs) + 5e-6 * problem._count
    if _affords_descent(problem):
        seconds += 2e-8 * size**2 + 5e-9 * problem._count**2 * size
    elif problem._spans and problem._rows and size < problem.num_vertices**2 // 4:
        # The greedy tree is likely to need mending, and a rotation walks the whole path.
        seconds += 5e-5 * problem._count + 2e-8 * problem._count**2 * is_tight(problem)
    return pace.here(seconds)


def has_pair_path(problem: Problem) -> bool:
    """Whether the heuristics for conflicts alone, or for pair costs alone, apply."""
    return problem._has_only(Spanning, Conflicts) or problem._has_only(Spanning)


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
    return any(isinstance(constraint, Choice) for constraint in problem._constraints)


def _affords_descent(problem: Problem) -> bool:
    return has_pair_path(problem) and problem._count * problem.num_edges <= _MOST_ENTRIES
