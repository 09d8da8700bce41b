"""The minimum-weight stable set of a fixed cardinality (kstab)."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._errors import InputError
from lagjax._problems.graph import Problem, Vertices
from lagjax._problems.networks import attribute_values, graph_structure
from lagjax._problems.validation import numbers


class KStableSet(Problem):
    """Find the cheapest set of exactly `k` vertices of which no two are adjacent.

    `edges` is m×2, with vertices counted from 0, and `weights` has an entry for each vertex.
    `vertices` is a list of labels. Solutions are sequences of vertex indices.
    """

    kind = "kstab"
    _data = "edges", "weights", "k"
    k: int

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        k: int,
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        if not isinstance(k, int | np.integer) or not 0 <= k < 2**53:
            raise InputError(f"k must be a whole number of 0 or more, not {k!r}")
        values = numbers("weights", weights, (None,))
        super().__init__(edges, len(values) if vertices is None else vertices, name)
        self._assign(weights=numbers("weights", values, (self.num_vertices,)), k=int(k))

    @classmethod
    def from_networkx(
        cls, graph: Any, k: int, *, weight: str = "weight", name: str | None = None
    ) -> Self:
        """Build from a graph whose nodes carry the weights."""
        weights = attribute_values("vertex", list(graph.nodes(data=weight)), weight)
        return cls(weights=weights, k=k, **graph_structure(graph, name))

    def is_feasible(self, solution: ArrayLike) -> bool:
        """Whether these are k distinct vertices with no edge among them."""
        chosen, indices = np.zeros(self.num_vertices, bool), self._indices(solution)
        chosen[indices] = True
        return len(indices) == chosen.sum() == self.k and not chosen[self.edges].all(axis=1).any()

    @property
    def _count(self) -> int:
        return self.k

    @property
    def _pairs(self) -> np.ndarray:
        return self.edges

    def _cheapest(self, costs: np.ndarray) -> np.ndarray:
        return np.argsort(costs, kind="stable")[: self.k]

    def _obstacle(self) -> str | None:
        if self.k > self.num_vertices:
            return f"k is {self.k}, and the graph has only {self.num_vertices} vertices"
        return None

    def _statistics(self) -> dict[str, Any]:
        return {**super()._statistics(), "k": self.k}
