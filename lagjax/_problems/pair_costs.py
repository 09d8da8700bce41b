"""Costs for each ordered pair of a solution's edges."""

import numpy as np

from lagjax._problems.problem import Statistics, value_range
from lagjax._util.errors import InputError
from lagjax._util.rounding import row_sums_down
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerPair

_MOST_EDGES = 6000  # its methods then take about 4 GB
_BLOCK = 256  # rows


def check_matrix_size(num_edges: int) -> None:
    """Refuse a pair cost matrix that would not fit in memory, before it is allocated."""
    if num_edges > _MOST_EDGES:
        raise InputError(f"a qmstp instance has at most {_MOST_EDGES:,} edges, not {num_edges:,}")


def least_prices(weights: PerEdge, pair_costs: PerPair, count: int) -> PerEdge:
    """Each of `count` edges pays its weight, and at least its count − 1 cheapest pair costs."""

    def terms(rows: Indices) -> Matrix:
        pairs = pair_costs[rows]
        pairs[np.arange(len(rows)), rows] = np.inf
        pairs.partition(count - 1)
        return np.column_stack([weights[rows], pair_costs[rows, rows], pairs[:, : count - 1]])

    blocks = np.array_split(np.arange(len(weights)), -(-len(weights) // _BLOCK))
    return np.concatenate([row_sums_down(terms(rows)) for rows in blocks])


def pair_statistics(pair_costs: PerPair) -> Statistics:
    distinct = pair_costs[~np.eye(len(pair_costs), dtype=bool)]
    symmetric = np.array_equal(pair_costs, pair_costs.T)
    return {**value_range("pair_cost", distinct), "symmetric": symmetric}
