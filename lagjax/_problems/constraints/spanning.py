"""The edges form a spanning tree."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from lagjax._problems.constraints.interface import Choice, Names
from lagjax._problems.fixings import Fixings
from subproblems.host_trees import (
    Partition,
    component_labels,
    entry_costs,
    exit_costs,
    first_cycle,
    is_spanning_tree,
    spanning_forest,
)
from subproblems.scip.rows import Row
from subproblems.subtours import violated_subtours
from subproblems.support.clock import Budget
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerVertex


class Spanning(Choice):
    def __init__(self, vertices: int, edges: Edges) -> None:
        self.vertices = vertices
        self.edges = edges
        self.count = vertices - 1

    def admits(self, solution: Indices) -> bool:
        return is_spanning_tree(self.vertices, self.edges[solution])

    @cached_property
    def is_connected(self) -> bool:
        return not component_labels(self.vertices, self.edges).any()

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        if self.is_connected:
            return None
        components = component_labels(self.vertices, self.edges)
        apart = labels[int((components != components[0]).argmax())]
        return f"the graph is disconnected: no path joins {labels[0]!r} and {apart!r}"

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        forced = np.flatnonzero(fixings.forced)
        if len(cycle := forced[first_cycle(self.vertices, self.edges[forced])]):
            return f"the required edges {names.edges(cycle)} form a cycle"
        components = self._components(~fixings.forbidden)
        if not components.any():
            return None
        largest = np.bincount(components).argmax()
        inside = names.vertex(int((components == largest).argmax()))
        apart = names.vertex(int((components != largest).argmax()))
        return f"{apart} is cut off: no path of usable edges joins it to {inside}"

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

    def violated_rows(self, point: PerEdge, *, exact: Budget | None) -> list[Row]:
        return violated_subtours(self.vertices, self.edges, point, exact=exact)

    def contracted(self, forced: Mask) -> Edges:
        """A component goes by its first vertex."""
        components = self._components(forced)
        firsts = np.unique(components, return_index=True)[1]
        return firsts[components][self.edges]

    def _components(self, edges: Mask | Indices) -> PerVertex:
        return component_labels(self.vertices, self.edges[edges])


class Extending(Spanning):
    """A spanning tree that holds the `required` edges."""

    def __init__(self, vertices: int, edges: Edges, required: Mask) -> None:
        super().__init__(vertices, edges)
        self.required = required

    def admits(self, solution: Indices) -> bool:
        return super().admits(solution) and self.required[solution].sum() == self.required.sum()

    def propagate(self, fixings: Fixings) -> Fixings | None:
        return super().propagate(fixings._replace(forced=fixings.forced | self.required))

    def preferring(self, costs: PerEdge) -> PerEdge:
        return np.where(self.required, -np.inf, costs)

    def base_fixings(self, size: int) -> Fixings:
        return Fixings(self.required, np.zeros(size, bool))

    def cheapest(self, costs: PerEdge) -> Indices:
        return super().cheapest(self.preferring(costs))

    def margins(self, costs: PerEdge, cheapest: Indices) -> PerEdge:
        return super().margins(self.preferring(costs), cheapest)


class _Forest:
    def __init__(self, spanning: Spanning) -> None:
        self._tails, self._heads = spanning.edges.T.tolist()
        self._parts = Partition(spanning.vertices)

    def allows(self, edge: int) -> bool:
        return self._parts.root(self._tails[edge]) != self._parts.root(self._heads[edge])

    def take(self, edge: int) -> None:
        self._parts.join(self._parts.root(self._tails[edge]), self._parts.root(self._heads[edge]))
