"""A solution from Lagrangean costs or a primal point, in milliseconds and with no compilation."""

from collections.abc import Hashable, Sequence

import numpy as np

from lagjax._bounds.layout import padded
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._problems.constraints import Choice, DegreeLimits, Spanning
from lagjax._problems.survey import is_small_tree
from lagjax._search.heuristics.exchange import descend
from lagjax._search.heuristics.greedy import degree_tree, greedy
from lagjax._search.heuristics.stacked_greedy import degree_trees, greedy_trees
from subproblems.support import pace
from subproblems.support.ragged import by_group, padded_rows
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerPair

LATEST_REPAIR = 0.2  # seconds past the time limit
_MOST_VERTICES = 20_000  # the greedy algorithms take quadratic time
_MOST_ENTRIES = 400_000  # of the n×m table that each exchange scans
_STACKED_ENTRIES = 150_000  # of those tables in one stack, so that it stays in the cache
_BYTE_ARRAYS = 3  # the greedy algorithm's arrays take as much room as so many of their rows
_LEAST_STACK = 6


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
    return _descents([problem], *_stacked_costs([problem]), chosen[None])[0]


def repairs(problems: Sequence[Problem], costs: Sequence[PerEdge]) -> list[Indices | None]:
    """What `repair` gives for each, with the small ones of one kind and size done together."""

    def kind(pair: tuple[Problem, PerEdge]) -> Hashable:
        problem = pair[0]
        return problem.kind, problem.num_vertices, problem.num_edges.bit_length()

    return by_group(_repairs_alike, list(zip(problems, costs, strict=True)), kind)


def _repairs_alike(members: list[tuple[Problem, PerEdge]]) -> Sequence[Indices | None]:
    problems, costs = zip(*members, strict=True)
    first = problems[0]
    if len(members) < _LEAST_STACK or not is_small_tree(first):
        return [repair(*member) for member in members]
    places = _BYTE_ARRAYS if has_degree_path(first) else first._count
    step = _STACKED_ENTRIES // (places * max(map(len, costs)))
    if step < _LEAST_STACK:
        return [repair(*member) for member in members]
    if len(members) > step:
        half = len(members) // 2
        return [*_repairs_alike(members[:half]), *_repairs_alike(members[half:])]
    if has_degree_path(first):
        return degree_trees(problems, costs)
    own, pairs = _stacked_costs(problems)
    trees = greedy_trees(problems, costs, pairs if pairs.dtype == bool else None)
    return list(_descents(problems, own, pairs, trees))


def _stacked_costs(problems: Sequence[Problem]) -> tuple[Matrix, np.ndarray]:
    owns, pairs = zip(*map(as_quadratic, problems), strict=True)
    if pairs[0].dtype == bool:  # a conflict outweighs any one exchange
        owns = tuple(own / (2 * np.ptp(own) or 1) for own in owns)
    size = max(map(len, owns))
    return padded_rows(owns, 0), np.array([padded(each, size, size) for each in pairs])


def _descents(problems: Sequence[Problem], own: Matrix, pairs: np.ndarray, trees: Matrix) -> Matrix:
    return descend(problems, own, pairs.view(np.int8) if pairs.dtype == bool else pairs, trees)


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
