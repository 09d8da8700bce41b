"""The maximum-weight connected matching (WCM)."""

from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.graph import Problem, Vertices
from lagjax._problems.networks import graph_arguments
from lagjax._problems.validation import numbers
from lagjax._rounding import sum_down
from subproblems._exact import float_down
from subproblems._host_trees import component_labels


class ConnectedMatching(Problem):
    """Find the heaviest matching whose vertices induce a connected subgraph. It may be empty.

    This problem maximises, so a result's `lower_bound` is its solution's weight. `edges` is m×2,
    with vertices counted from 0. `vertices` is a count or a list of labels.
    """

    kind = "wcm"
    _data = "edges", "weights"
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
    def from_networkx(cls, graph: Any, *, weight: str = "weight", name: str | None = None) -> Self:
        """Build from a graph with weighted edges."""
        return cls(**graph_arguments(graph, weight, name))

    def cost(self, solution: ArrayLike) -> float:
        """The weight of these edges, rounded down if float64 cannot hold it."""
        return sum_down(self.weights[self._indices(solution)])

    def is_feasible(self, solution: ArrayLike) -> bool:
        """Whether these edges are a connected matching."""
        covered = np.bincount(
            self.edges[self._indices(solution)].ravel(), minlength=self.num_vertices
        )
        inside = self.edges[(covered[self.edges] > 0).all(axis=1)]
        labels = component_labels(self.num_vertices, inside)[covered > 0]
        return covered.max() <= 1 and len(set(labels.tolist())) <= 1

    @property
    def _count(self) -> int:
        """At least the size of every solution."""
        return min(self.num_edges, self.num_vertices // 2)

    def _merits(self) -> np.ndarray:
        """The weight of each vertex's heaviest edge."""
        merits = np.full(self.num_vertices, -np.inf)
        np.maximum.at(merits, self.edges.ravel(), self.weights.repeat(2))
        return merits


class NegatedMatching(ConnectedMatching):
    """The same as a minimisation, which is what searches and verdicts assume."""

    def cost(self, solution: ArrayLike) -> float:
        return 0.0 - super().cost(solution)

    def _terms(self, solution: ArrayLike) -> np.ndarray:
        return -super()._terms(solution)

    @cached_property
    def _floor(self) -> float:
        """An edge weighs at most the mean of the heaviest edges at its two ends."""
        twice = sum_down(-np.maximum(self._merits(), 0))
        return float_down(Fraction(twice) / 2)

    @cached_property
    def _ceiling(self) -> float:
        return 0.0

    @classmethod
    def of(cls, problem: ConnectedMatching) -> Self:
        negated = object.__new__(cls)
        negated._assign(**problem.__getstate__())
        return negated
