"""The degree-constrained minimum spanning tree problem (DCMST)."""

from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._errors import InputError
from lagjax._problems.graph import Vertices, value_range
from lagjax._problems.networks import graph_arguments
from lagjax._problems.tree import TreeProblem
from lagjax._problems.validation import whole_numbers


class DegreeTree(TreeProblem):
    """Find the cheapest spanning tree in which no vertex has more edges than its limit.

    `edges` is m×2, with vertices counted from 0. `limits` is one number for all vertices, or one
    each. `vertices` is a count or a list of labels.
    """

    kind = "dcmst"
    _data = "edges", "weights", "limits"
    limits: np.ndarray

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        limits: ArrayLike,
        *,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        shared = np.ndim(limits) == 0
        if vertices is None and not shared:
            vertices = np.shape(limits)[0]
        super().__init__(edges, weights, vertices, name)
        each = np.repeat(np.asanyarray(limits), self.num_vertices) if shared else limits
        self._assign(limits=whole_numbers("limits", each, (self.num_vertices,)))

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        limits: int | str | Mapping[Hashable, int],
        *,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a graph and one limit, a limit per vertex, or the name of a node attribute."""
        arguments = graph_arguments(graph, weight, name)
        if isinstance(limits, str):
            limits = dict(graph.nodes(data=limits))
        if not isinstance(limits, Mapping):
            return cls(limits=limits, **arguments)
        for vertex in graph:
            if limits.get(vertex) is None:
                raise InputError(f"vertex {vertex!r} has no degree limit; give every vertex one")
        return cls(limits=[limits[vertex] for vertex in graph], **arguments)

    def _admits(self, tree: np.ndarray) -> bool:
        return bool(np.all(self._degrees(tree) <= self.limits))

    def _obstacle(self) -> str | None:
        if (reason := super()._obstacle()) or self.num_vertices == 1:
            return reason
        if not self.limits.all():
            return f"vertex {self.labels[int(self.limits.argmin())]!r} has a degree limit of 0"
        usable = np.minimum(self.limits, self._degrees(slice(None))).sum()
        needed = 2 * (self.num_vertices - 1)
        if usable < needed:
            return f"the degree limits allow {usable} edge ends, and a spanning tree has {needed}"
        return None

    def _statistics(self) -> dict[str, Any]:
        return {**super()._statistics(), **value_range("limit", self.limits)}
