"""A solution from Lagrangean costs or a primal point, in milliseconds and with no compilation."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from lagjax._bounds.layout import padded
from lagjax._bounds.so_far import Bounds, Prices
from lagjax._problems import Problem
from lagjax._problems.constraints import Budgets, Choice, Conflicts, DegreeLimits, Spanning
from lagjax._problems.survey import is_small_tree
from lagjax._search.heuristics.exchange import descend
from lagjax._search.heuristics.greedy import completed, degree_forest, greedy
from lagjax._search.heuristics.stacked_greedy import degree_trees, greedy_trees
from lagjax._search.heuristics.walk import Walk
from subproblems.support import pace
from subproblems.support.clock import Budget
from subproblems.support.ragged import by_group, padded_rows, spread
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerPair

LATEST_REPAIR = 0.2  # seconds past the time limit
_SETTLING_ROUNDS = 40
_MOST_RAISES = 8
_RAISE = 3
_MOST_FOR_PRICES = 5000  # vertices; beyond, a fast path too follows the primal point
_MOST_ENTRIES = 400_000  # of the n×m table that each exchange scans
_STACKED_ENTRIES = 150_000  # of those tables in one stack, so that it stays in the cache
_BYTE_ARRAYS = 3  # the greedy algorithm's arrays take as much room as so many of their rows
_LEAST_STACK = 6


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
        return tree if is_whole else _walked(problem, tree, guide, prices, budget)
    tree = greedy(problem, guide)
    if _affords_descent(problem):
        return _descents([problem], *_stacked_costs([problem]), tree[None])[0]
    return (
        _walked(problem, tree, guide, prices, budget) if problem._spans and problem._rows else tree
    )


class Order(NamedTuple):
    """The arguments of `repair`."""

    problem: Problem
    guide: PerEdge
    prices: Prices | None = None
    budget: Budget | None = None


def repairs(orders: Sequence[Order]) -> list[Indices | None]:
    """What `repair` gives for each, with the small ones of one kind and size done together."""

    def kind(order: Order) -> Hashable:
        return order.problem.kind, order.problem.num_vertices, order.problem.num_edges.bit_length()

    return by_group(_repairs_alike, orders, kind)


def _repairs_alike(orders: list[Order]) -> Sequence[Indices | None]:
    problems, costs, *_ = zip(*orders, strict=True)
    first = problems[0]
    if len(orders) < _LEAST_STACK or not is_small_tree(first):
        return [repair(*order) for order in orders]
    places = _BYTE_ARRAYS if has_degree_path(first) else first._count
    step = _STACKED_ENTRIES // (places * max(map(len, costs)))
    if step < _LEAST_STACK:
        return [repair(*order) for order in orders]
    if len(orders) > step:
        half = len(orders) // 2
        return [*_repairs_alike(orders[:half]), *_repairs_alike(orders[half:])]
    if has_degree_path(first):
        found = zip(orders, degree_trees(problems, costs), strict=True)
        return [repair(*order) if tree is None else tree for order, tree in found]
    own, pairs = _stacked_costs(problems)
    trees = greedy_trees(problems, costs, pairs if pairs.dtype == bool else None)
    return list(_descents(problems, own, pairs, trees))


def _walked(
    problem: Problem, tree: Indices, guide: PerEdge, prices: Prices | None, budget: Budget | None
) -> Indices | None:
    budget = budget or Budget()
    if prices is None and (budgets := problem._find(Budgets)):
        tree, prices = _within(budgets, problem, tree)
        guide = guide if prices is None else prices.prices
    is_large = problem._count > _MOST_FOR_PRICES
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
    seconds = 3e-7 * size + 5e-7 * len(problem._conflicts.pairs) + 5e-6 * problem._count
    if _affords_descent(problem):
        seconds += 2e-8 * size**2 + 5e-9 * problem._count**2 * size
    elif problem._spans and problem._rows and size < problem.num_vertices**2 // 4:
        seconds += 5e-5 * problem._count  # the greedy tree is likely to need mending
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
