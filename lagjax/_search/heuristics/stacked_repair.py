"""`repair` for a whole bucket."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.survey import is_small_tree
from lagjax._search.heuristics.repair import descents, has_degree_path, repair, stacked_costs
from lagjax._search.heuristics.stacked_greedy import degree_trees, greedy_trees
from subproblems.support.clock import Budget
from subproblems.support.ragged import by_group
from subproblems.support.shapes import Indices, PerEdge

_STACKED_ENTRIES = 150_000  # of those tables in one stack, so that it stays in the cache
_BYTE_ARRAYS = 3  # the greedy algorithm's arrays take as much room as so many of their rows
_LEAST_STACK = 6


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
    own, pairs = stacked_costs(problems)
    trees = greedy_trees(problems, costs, pairs if pairs.dtype == bool else None)
    return list(descents(problems, own, pairs, trees))
