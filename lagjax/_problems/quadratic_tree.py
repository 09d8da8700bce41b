"""Define the quadratic minimum spanning tree problem (QMSTP)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

from numpy.typing import ArrayLike

from lagjax._problems.labels import Edge, Vertices, edge_weights, pair_matrix, structure
from lagjax._problems.trees import TreeProblem
from subproblems.support.shapes import PerPair

if TYPE_CHECKING:
    import networkx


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
        self._assign(pair_costs=self._checked_pair_costs(pair_costs))

    @classmethod
    def from_networkx(
        cls,
        graph: networkx.Graph,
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
        return cls(
            edges, weights, pair_matrix(graph, pair_costs), vertices=labels, name=name
        )._keeping(graph)
