"""Define the minimum-weight stable set of a fixed size (kstab)."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Conflicts, StandardModel, Subsets
from lagjax._model.standard import Standard
from lagjax._problems.labels import Vertices, by_label, structure, vertex_weights
from lagjax._problems.problem import Problem, Statistics
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError

if TYPE_CHECKING:
    import networkx


class KStableSet(Problem):
    """Find the cheapest set of exactly `k` vertices of which no two are adjacent.

    Solutions are sequences of vertex indices.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a cost for each vertex.
        k: the size of the set.
        vertices: a list of labels.
        name: for results and messages.

    >>> lagjax.solve(lagjax.KStableSet([(0, 1), (1, 2)], [4, 1, 5], k=2)).solution
    [0, 2]
    """

    kind = "kstab"
    _data = "edges", "weights", "k"
    _items = "vertices"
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
        in_order = by_label("weight", weights, self.labels)
        self._assign(weights=numbers("weights", in_order, (self.num_vertices,)), k=int(k))

    @classmethod
    def from_networkx(
        cls, graph: networkx.Graph, k: int, *, weight: str = "weight", name: str | None = None
    ) -> Self:
        """Build from a networkx graph whose nodes carry the weights.

        Args:
            graph: undirected, with no parallel edges.
            k: the size of the set.
            weight: the attribute that holds the costs. With none on any node, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> lagjax.solve(lagjax.KStableSet.from_networkx(networkx.path_graph("abc"), 2)).solution
        ['a', 'c']
        """
        weights = vertex_weights(graph, weight)
        edges, labels, name = structure(graph, name)
        return cls(edges, weights, k, vertices=labels, name=name)._keeping(graph)

    @cached_property
    def _standard(self) -> Standard:
        """Build the standard form: subsets of k vertices, with a conflict for each edge."""
        size = self.num_vertices
        sides = (Conflicts(size, self.edges),)
        return Standard(
            StandardModel(self.weights, Subsets(size, self.k, "vertices"), sides, name=self.name)
        )

    @property
    def _description(self) -> str:
        return f"cheapest stable set of {self.k}"

    def _label(self, index: int) -> Hashable:
        return self.labels[index]

    def _statistics(self) -> Statistics:
        return {**super()._statistics(), "k": self.k}
