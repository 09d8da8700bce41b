"""The minimum spanning tree problem with conflicts (MSTCC)."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.graph import Edge, Vertices
from lagjax._problems.networks import edge_pair_indices, graph_arguments
from lagjax._problems.tree import TreeProblem
from lagjax._problems.validation import frozen, pair_keys, reject, whole_numbers


class ConflictTree(TreeProblem):
    """Find the cheapest spanning tree that holds no two edges in conflict.

    `edges` is m×2, with vertices counted from 0. `conflicts` holds pairs of indices into
    `edges`; their order and any repeats do not matter. `vertices` is a count or a list of labels.
    """

    kind = "mstcc"
    _data = "edges", "weights", "conflicts"
    conflicts: np.ndarray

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
        pairs, size = whole_numbers("conflicts", conflicts, (None, 2)), max(self.num_edges, 1)
        reject("conflicts", pairs >= self.num_edges, lambda at: f"there is no edge {pairs[at]}")
        reject(
            "conflicts",
            pairs[:, 0] == pairs[:, 1],
            lambda at: f"edge {self._edge(pairs[at][0])} is in conflict with itself",
        )
        distinct = np.unique(pair_keys(pairs, size))
        self._assign(conflicts=frozen(np.column_stack(np.divmod(distinct, size))))

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        conflicts: Iterable[tuple[Edge, Edge]] = (),
        *,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a graph and pairs of its edges, such as `(("a", "b"), ("b", "c"))`."""
        arguments = graph_arguments(graph, weight, name)
        return cls(conflicts=edge_pair_indices(graph, conflicts), **arguments)

    @property
    def _pairs(self) -> np.ndarray:
        """Those that no solution holds."""
        return self.conflicts

    def _violated(self, tree: np.ndarray) -> np.ndarray:
        """The conflicts with both edges in `tree`."""
        chosen = np.zeros(self.num_edges, bool)
        chosen[tree] = True
        return self.conflicts[chosen[self.conflicts[:, 0]] & chosen[self.conflicts[:, 1]]]

    def _admits(self, tree: np.ndarray) -> bool:
        return not len(self._violated(tree))

    def _statistics(self) -> dict[str, Any]:
        pairs = max(self.num_edges * (self.num_edges - 1) // 2, 1)
        count = len(self.conflicts)
        return {**super()._statistics(), "conflicts": count, "conflict_density": count / pairs}
