"""Define the degree-constrained minimum spanning tree problem (DCMST)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.labels import Vertices, edge_weights, structure, vertex_limits
from lagjax._problems.trees import TreeProblem
from subproblems.support.shapes import PerVertex

if TYPE_CHECKING:
    import networkx


class DegreeTree(TreeProblem):
    """Find the cheapest spanning tree in which no vertex has more edges than its limit.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a cost for each edge.
        limits: one number for all vertices, or one for each.
        vertices: their count, or a list of labels. By default, those that `edges` reach.
        name: for results and messages.

    >>> problem = lagjax.DegreeTree([(0, 1), (1, 2), (0, 2)], [1, 1, 3], limits=[2, 1, 2])
    >>> lagjax.solve(problem).upper_bound
    4.0
    """

    kind = "dcmst"
    _data = "edges", "weights", "limits"
    limits: PerVertex

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        limits: ArrayLike,
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        if vertices is None and np.ndim(limits):
            vertices = np.shape(limits)[0]
        super().__init__(edges, weights, vertices, name)
        self._assign(limits=self._checked_limits(limits))

    @classmethod
    def from_networkx(
        cls,
        graph: networkx.Graph,
        limits: int | str | Mapping[Hashable, int],
        *,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a networkx graph.

        Args:
            graph: undirected, with no parallel edges.
            limits: one for all vertices, one for each by label, or the name of a node attribute.
            weight: the attribute that holds the costs. With none on any edge, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> graph = networkx.cycle_graph("abc")
        >>> lagjax.DegreeTree.from_networkx(graph, {"a": 1, "b": 2, "c": 1}).limits.tolist()
        [1, 2, 1]
        """
        edges, labels, name = structure(graph, name)
        weights = edge_weights(graph, weight)
        return cls(
            edges, weights, vertex_limits(graph, limits), vertices=labels, name=name
        )._keeping(graph)
