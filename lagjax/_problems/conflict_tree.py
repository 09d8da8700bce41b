"""Define the minimum spanning tree problem with conflicts (MSTCC)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Self

from numpy.typing import ArrayLike

from lagjax._problems.labels import Edge, Vertices, edge_pair_indices, edge_weights, structure
from lagjax._problems.trees import TreeProblem
from subproblems.support.shapes import Pairs

if TYPE_CHECKING:
    import networkx


class ConflictTree(TreeProblem):
    """Find the cheapest spanning tree that holds no two edges in conflict.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a cost for each edge.
        conflicts: p×2 indices into `edges`. Their order and any repeats do not matter.
        vertices: their count, or a list of labels. By default, those that `edges` reach.
        name: for results and messages.

    >>> problem = lagjax.ConflictTree([(0, 1), (1, 2), (0, 2)], [1, 1, 3], conflicts=[(0, 1)])
    >>> lagjax.solve(problem).upper_bound
    4.0
    """

    kind = "mstcc"
    _data = "edges", "weights", "conflicts"
    conflicts: Pairs

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        conflicts: ArrayLike = (),
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        super().__init__(edges, weights, vertices, name)
        self._assign(conflicts=self._checked_conflicts(conflicts))

    @classmethod
    def from_networkx(
        cls,
        graph: networkx.Graph,
        conflicts: Iterable[tuple[Edge, Edge]] = (),
        *,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a networkx graph.

        Args:
            graph: undirected, with no parallel edges.
            conflicts: pairs of its edges.
            weight: the attribute that holds the costs. With none on any edge, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> graph = networkx.cycle_graph("abc")
        >>> lagjax.ConflictTree.from_networkx(graph, [(("a", "b"), ("b", "c"))]).conflicts.tolist()
        [[0, 2]]
        """
        edges, labels, name = structure(graph, name)
        weights = edge_weights(graph, weight)
        return cls(
            edges, weights, edge_pair_indices(graph, conflicts), vertices=labels, name=name
        )._keeping(graph)
