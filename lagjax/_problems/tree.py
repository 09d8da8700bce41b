"""What the three spanning tree problems share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.graph import Problem, Vertices
from lagjax._problems.validation import numbers
from subproblems._host_trees import component_labels, spanning_forest


class TreeProblem(Problem):
    """A spanning tree problem. Solutions are sequences of indices into `edges`."""

    def __init__(self, edges: ArrayLike, weights: ArrayLike, vertices: Vertices, name: str) -> None:
        super().__init__(edges, vertices, name)
        self._assign(weights=numbers("weights", weights, (self.num_edges,)))

    def is_feasible(self, solution: ArrayLike) -> bool:
        """Whether these edges form a spanning tree that meets the side constraints."""
        indices = self._indices(solution)
        spans = not component_labels(self.num_vertices, self.edges[indices]).any()
        return len(indices) == self.num_vertices - 1 and spans and self._admits(indices)

    def _degrees(self, edges: np.ndarray | slice) -> np.ndarray:
        return np.bincount(self.edges[edges].ravel(), minlength=self.num_vertices)

    def _admits(self, tree: np.ndarray) -> bool:
        return True

    def _obstacle(self) -> str | None:
        components = component_labels(self.num_vertices, self.edges)
        if not components.any():
            return None
        one, other = self.labels[0], self.labels[int((components != components[0]).argmax())]
        return f"the graph is disconnected: no path joins {one!r} and {other!r}"

    @property
    def _count(self) -> int:
        return self.num_vertices - 1

    def _cheapest(self, costs: np.ndarray) -> np.ndarray:
        return spanning_forest(self.num_vertices, self.edges, costs)

    def _statistics(self) -> dict[str, Any]:
        return {**super()._statistics(), "connected": TreeProblem._obstacle(self) is None}
