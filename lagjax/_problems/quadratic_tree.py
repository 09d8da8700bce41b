"""The quadratic minimum spanning tree problem (QMSTP)."""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.from_graphs import edge_pair_indices, edge_weights, structure
from lagjax._problems.labels import Edge, Vertices
from lagjax._problems.problem import Statistics, value_range
from lagjax._problems.tree_problem import TreeProblem
from lagjax._problems.validation import numbers, repeats
from lagjax._util.errors import InputError
from lagjax._util.rounding import row_sums_down, sum_down
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, PerPair, PerVertex, Vector

if TYPE_CHECKING:
    import networkx

_MOST_EDGES = 6000  # its methods then take about 4 GB
_BLOCK = 256  # rows of the pair costs


class QuadraticTree(TreeProblem):
    """Find the spanning tree T that minimises Σ weights[e] + Σ pair_costs[e, f] over e, f in T.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a cost for each edge.
        pair_costs: m×m. It need not be symmetric: both orders of a pair count. Its diagonal,
            usually zero, counts once.
        vertices: their count, or a list of labels. By default, those that `edges` reach.
        name: for results and messages.

    >>> pair_costs = [[0, 5, 0], [0, 0, 0], [0, 0, 0]]
    >>> problem = lagjax.QuadraticTree([(0, 1), (1, 2), (0, 2)], [1, 1, 3], pair_costs)
    >>> problem.cost([0, 1]), problem.cost([0, 2])
    (7.0, 4.0)
    """

    kind = "qmstp"
    _data = "edges", "weights", "pair_costs"
    pair_costs: PerPair

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        pair_costs: ArrayLike,
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        super().__init__(edges, weights, vertices, name)
        check_matrix_size(self.num_edges)
        self._assign(pair_costs=numbers("pair_costs", pair_costs, (self.num_edges,) * 2))

    @classmethod
    def from_networkx(
        cls,
        graph: "networkx.Graph",
        pair_costs: Mapping[tuple[Edge, Edge], float] | ArrayLike,
        *,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a networkx graph.

        Args:
            graph: undirected, with no parallel edges.
            pair_costs: a matrix in the order of `graph.edges`, or a mapping from ordered pairs of
                edges to costs, in which each entry counts once.
            weight: the attribute that holds the costs. With none on any edge, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> graph = networkx.cycle_graph("abc")
        >>> lagjax.QuadraticTree.from_networkx(graph, {(("a", "b"), ("a", "c")): 5}).cost([0, 1])
        7.0
        """
        edges, labels, name = structure(graph, name)
        weights = edge_weights(graph, weight)
        if not isinstance(pair_costs, Mapping):
            return cls(edges, weights, pair_costs, vertices=labels, name=name)
        size = graph.number_of_edges()
        check_matrix_size(size)
        rows, columns = edge_pair_indices(graph, pair_costs).T
        if (twice := repeats(rows * size + columns)).any():
            raise InputError(f"the pair {list(pair_costs)[twice.argmax()]} has two costs")
        matrix = np.zeros((size, size))
        matrix[rows, columns] = numbers("pair_costs", list(pair_costs.values()), (None,))
        return cls(edges, weights, matrix, vertices=labels, name=name)

    def _rebuilt(
        self, edges: Edges, labels: Sequence[Hashable], kept: Mask, merged: PerVertex
    ) -> Self:
        pair_costs = self.pair_costs[np.ix_(kept, kept)]
        return type(self)(edges, self.weights[kept], pair_costs, vertices=labels, name=self.name)

    @property
    def _pair_costs(self) -> PerPair:
        return self.pair_costs

    def _terms(self, solution: ArrayLike) -> Vector:
        indices = self._indices(solution)
        return np.append(self.weights[indices], self.pair_costs[np.ix_(indices, indices)])

    @cached_property
    def _floor(self) -> float:
        """Each edge of a tree pays its weight, and at least its n − 2 cheapest pair costs."""
        if not self._count:
            return 0.0
        blocks = np.array_split(np.arange(self.num_edges), -(-self.num_edges // _BLOCK))
        prices = np.concatenate([row_sums_down(self._least_terms(rows)) for rows in blocks])
        return sum_down(prices[self._cheapest(prices)])

    def _least_terms(self, rows: Indices) -> Matrix:
        pairs = self.pair_costs[rows]
        pairs[np.arange(len(rows)), rows] = np.inf
        pairs.partition(self._count - 1)
        own = self.weights[rows], self.pair_costs[rows, rows]
        return np.column_stack([*own, pairs[:, : self._count - 1]])

    @cached_property
    def _ceiling(self) -> float:
        return math.inf

    @cached_property
    def _integral(self) -> bool:
        return all(np.all(costs == np.floor(costs)) for costs in (self.weights, self.pair_costs))

    def _statistics(self) -> Statistics:
        distinct = self.pair_costs[~np.eye(self.num_edges, dtype=bool)]
        symmetric = np.array_equal(self.pair_costs, self.pair_costs.T)
        return {
            **super()._statistics(),
            **value_range("pair_cost", distinct),
            "symmetric": symmetric,
        }


def check_matrix_size(num_edges: int) -> None:
    """Refuse a pair cost matrix that would not fit in memory, before it is allocated."""
    if num_edges > _MOST_EDGES:
        raise InputError(f"a qmstp instance has at most {_MOST_EDGES:,} edges, not {num_edges:,}")
