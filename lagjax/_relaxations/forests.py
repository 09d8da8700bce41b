"""`forests`: Algorithm 2 of Pereira, Gendreau and da Cunha (2015), by enumeration."""

import math

import numpy as np

from lagjax._errors import InputError
from lagjax._problems import QuadraticTree
from lagjax._rounding import lowered, row_sums_down
from lagjax._verdict import Finding
from subproblems._clock import Budget
from subproblems._host_trees import forced_tree_weights
from subproblems.forests import cheapest_partition, forests

_MOST_WORK = 10**6
_BLOCK = 4096  # forests priced at once


def forest_bound(problem: QuadraticTree, budget: Budget, size: str = "2") -> Finding:
    """With forests of one edge it is `gl`, and with n − 1 edges it is the optimum."""
    count, edges = problem._count, problem.edges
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
    return Finding(bound, np.array(tree))
