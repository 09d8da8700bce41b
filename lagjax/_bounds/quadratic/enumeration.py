"""`forests`: Algorithm 2 of Pereira, Gendreau and da Cunha (2015), by enumeration."""

import math

import numpy as np

from lagjax._bounds.entry import Method
from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds
from lagjax._problems import QuadraticTree
from lagjax._util.errors import InputError
from lagjax._util.rounding import lowered, row_sums_down
from subproblems.forests import cheapest_partition, forests
from subproblems.stacked_trees import forced_tree_weights
from subproblems.support.clock import Budget

_MOST_WORK = 10**6
_BLOCK = 4096  # forests priced at once


def forest_bound(problem: QuadraticTree, budget: Budget, size: str = "2") -> Bounds:
    """With forests of one edge it is `gl`, and with n − 1 edges it is the optimum."""
    count = problem._count
    edges = problem.edges
    part = min(int(size), count)
    work = max(math.comb(len(edges), total) * math.comb(total, part) for total in range(count + 1))
    if work > _MOST_WORK:
        raise InputError("this instance has too many forests to list; use sec or sdp")
    costs = problem.pair_costs + np.diag(problem.weights)
    prices: dict[tuple[int, ...], float] = {}
    magnitude = np.abs(problem.pair_costs) + np.diag(np.abs(problem.weights))
    for length in {part, count % part} - {0}:
        listed = forests(edges, length, time_limit=budget)
        for start in budget.timely(range(0, len(listed), _BLOCK)):
            block = listed[start : start + _BLOCK]
            members = np.array(block)
            rows = lowered(costs[members].sum(axis=1), magnitude[members].sum(axis=1), length)
            weights = forced_tree_weights(problem.num_vertices, edges, rows, members)
            prices |= dict(zip(block, row_sums_down(weights).tolist(), strict=True))
    bound, tree = cheapest_partition(edges, count, part, prices, time_limit=budget)
    bounds = Bounds(problem, float(bound), iterations=1)
    bounds.offer_solution(np.array(tree))
    return bounds.end_within(budget)


def _needs(problem: QuadraticTree) -> Needs:
    """It lists up to all the sets of n − 1 edges."""
    most = math.comb(problem.num_edges, min(problem._count, problem.num_edges // 2))
    return Needs(memory=500 * min(most, _MOST_WORK))


FORESTS = Method(
    name="forests",
    host=forest_bound,
    needs=_needs,
    options={"size": tuple(map(str, range(1, 21)))},
    most=40,
)
