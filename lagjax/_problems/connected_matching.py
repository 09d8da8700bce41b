"""Define the maximum-weight connected matching problem (WCM)."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Self

from numpy.typing import ArrayLike

from lagjax._model import ConnectedCover, StandardModel, Subsets
from lagjax._model.standard import Standard
from lagjax._problems.labels import Vertices, edge_weights, structure
from lagjax._problems.problem import Problem
from lagjax._problems.validation import numbers

if TYPE_CHECKING:
    import networkx


class ConnectedMatching(Problem):
    """Find the heaviest matching whose vertices induce a connected subgraph. It may be empty.

    This problem maximises, so a result's `lower_bound` is its solution's weight.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a gain for each edge.
        vertices: their count, or a list of labels. By default, those that `edges` reach.
        name: for results and messages.

    >>> lagjax.solve(lagjax.ConnectedMatching([(0, 1), (1, 2), (2, 3)], [2, 3, 2])).lower_bound
    4.0
    """

    kind = "wcm"
    _data = "edges", "weights"
    _maximises = True

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        super().__init__(edges, vertices, name)
        self._assign(weights=numbers("weights", weights, (self.num_edges,)))

    @classmethod
    def from_networkx(
        cls, graph: networkx.Graph, *, weight: str = "weight", name: str | None = None
    ) -> Self:
        """Build from a networkx graph.

        Args:
            graph: undirected, with no parallel edges.
            weight: the attribute that holds the weights. With none on any edge, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> lagjax.ConnectedMatching.from_networkx(networkx.path_graph("abcd")).num_edges
        3
        """
        edges, labels, name = structure(graph, name)
        return cls(edges, edge_weights(graph, weight), vertices=labels, name=name)._keeping(graph)

    @cached_property
    def _standard(self) -> Standard:
        """Build the standard form: any subset of edges, under the rule that it is a solution."""
        sides = (ConnectedCover(self.num_vertices, self.edges),)
        # SCIP sees fractional weights as they are, so its own tolerances apply.
        model = StandardModel(
            self.weights, Subsets(self.num_edges), sides, name=self.name, tolerance=1e-7
        )
        return Standard.of(model, maximise=True)

    @property
    def _description(self) -> str:
        return "heaviest connected matching"
