"""The edges form a spanning tree."""

from collections.abc import Hashable, Sequence

import numpy as np

from lagjax._problems.constraints.interface import Choice
from lagjax._problems.fixings import Fixings
from subproblems.host_trees import component_labels, entry_costs, exit_costs, spanning_forest
from subproblems.scip.rows import Row
from subproblems.subtours import violated_subtours
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerVertex


class Spanning(Choice):
    def __init__(self, vertices: int, edges: Edges) -> None:
        self.vertices = vertices
        self.edges = edges
        self.count = vertices - 1

    def admits(self, solution: Indices) -> bool:
        return len(solution) == self.count and not self._components(solution).any()

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        components = component_labels(self.vertices, self.edges)
        if not components.any():
            return None
        apart = labels[int((components != components[0]).argmax())]
        return f"the graph is disconnected: no path joins {labels[0]!r} and {apart!r}"

    def propagate(self, fixings: Fixings) -> Fixings | None:
        components = self._components(fixings.forced)
        joins = self.vertices - components.max() - 1
        if joins < fixings.forced.sum():  # the forced edges hold a cycle
            return None
        closing = components[self.edges[:, 0]] == components[self.edges[:, 1]]
        return fixings.forbidding(closing & ~fixings.forced)

    def has_room(self, fixings: Fixings) -> bool:
        return super().has_room(fixings) and not self._components(~fixings.forbidden).any()

    def restricted(self, kept: Mask, merged: PerVertex) -> "Spanning":
        return Spanning(int(merged.max()) + 1, merged[self.edges[kept]])

    def tally(self) -> "_Forest":
        return _Forest(self)

    def cheapest(self, costs: PerEdge) -> Indices:
        return spanning_forest(self.vertices, self.edges, costs)

    def margins(self, costs: PerEdge, cheapest: Indices) -> PerEdge:
        with np.errstate(invalid="ignore"):
            entering = entry_costs(self.vertices, self.edges, costs, cheapest)
        rises = np.where(costs < np.inf, entering, np.inf)
        rises[cheapest] = exit_costs(self.vertices, self.edges, costs, cheapest)
        return rises

    def violated_rows(self, point: PerEdge, *, exact: bool) -> list[Row]:
        return violated_subtours(self.vertices, self.edges, point, exact=exact)

    def contracted(self, forced: Mask) -> Edges:
        """A component goes by its first vertex."""
        components = self._components(forced)
        firsts = np.unique(components, return_index=True)[1]
        return firsts[components][self.edges]

    def _components(self, edges: Mask | Indices) -> PerVertex:
        return component_labels(self.vertices, self.edges[edges])


class _Forest:
    def __init__(self, spanning: Spanning) -> None:
        self._tails, self._heads = spanning.edges.T.tolist()
        self._parents = list(range(spanning.vertices))

    def allows(self, edge: int) -> bool:
        return self._root(self._tails[edge]) != self._root(self._heads[edge])

    def take(self, edge: int) -> None:
        self._parents[self._root(self._tails[edge])] = self._root(self._heads[edge])

    def _root(self, vertex: int) -> int:
        parents = self._parents
        while parents[vertex] != vertex:
            parents[vertex] = parents[parents[vertex]]
            vertex = parents[vertex]
        return vertex
