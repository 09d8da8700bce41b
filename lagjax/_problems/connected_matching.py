"""The maximum-weight connected matching (WCM)."""

from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.constraints import ConnectedCover, Constraint
from lagjax._problems.from_graphs import edge_weights, structure
from lagjax._problems.labels import Vertices
from lagjax._problems.problem import Problem, Standard
from lagjax._problems.validation import numbers
from lagjax._util.rounding import sum_down
from subproblems.support.exact import float_down
from subproblems.support.shapes import PerVertex, Vector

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
    _tolerance = 1e-7  # SCIP sees fractional weights as they are, so its own tolerances apply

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
        cls, graph: "networkx.Graph", *, weight: str = "weight", name: str | None = None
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
        return cls(edges, edge_weights(graph, weight), vertices=labels, name=name)

    def cost(self, solution: ArrayLike) -> float:
        return sum_down(self.weights[self._indices(solution)])

    @cached_property
    def _constraints(self) -> tuple[Constraint, ...]:
        return (ConnectedCover(self.num_vertices, self.edges),)

    def _standard(self, method: str | None = None) -> Standard:
        negated = object.__new__(NegatedMatching)
        negated._assign(**self.__getstate__())
        return Standard(negated)

    @property
    def _count(self) -> int:
        """At least the size of every solution."""
        return min(self.num_edges, self.num_vertices // 2)

    @property
    def _description(self) -> str:
        return "heaviest connected matching"

    def _merits(self) -> PerVertex:
        """The weight of each vertex's heaviest edge."""
        merits = np.full(self.num_vertices, -np.inf)
        np.maximum.at(merits, self.edges.ravel(), self.weights.repeat(2))
        return merits


class NegatedMatching(ConnectedMatching):
    """The same as a minimisation, which is what searches and verdicts assume."""

    def cost(self, solution: ArrayLike) -> float:
        return 0.0 - super().cost(solution)

    def _terms(self, solution: ArrayLike) -> Vector:
        return -super()._terms(solution)

    @cached_property
    def _floor(self) -> float:
        """An edge weighs at most the mean of the heaviest edges at its two ends."""
        twice = sum_down(-np.maximum(self._merits(), 0))
        return float_down(Fraction(twice) / 2)

    @cached_property
    def _ceiling(self) -> float:
        return 0.0
