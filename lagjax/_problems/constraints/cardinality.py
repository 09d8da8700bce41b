"""Exactly k items are chosen."""

from collections.abc import Hashable, Sequence

import numpy as np

from lagjax._problems.constraints.interface import Choice
from subproblems.support.shapes import Indices, Mask, PerEdge, PerVertex


class Cardinality(Choice):
    vertices = 0

    def __init__(self, count: int) -> None:
        self.count = count

    def admits(self, solution: Indices) -> bool:
        return len(solution) == len(np.unique(solution)) == self.count

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        if self.count > len(labels):
            return f"k is {self.count}, and the graph has only {len(labels)} vertices"
        return None

    def restricted(self, kept: Mask, merged: PerVertex) -> "Cardinality":
        return self

    def tally(self) -> "_Taken":
        return _Taken()

    def cheapest(self, costs: PerEdge) -> Indices:
        return np.argsort(costs, kind="stable")[: self.count]

    def margins(self, costs: PerEdge, cheapest: Indices) -> PerEdge:
        outside = costs < np.inf
        outside[cheapest] = False
        rises = np.full(len(costs), np.inf)
        rises[outside] = costs[outside] - costs[cheapest].max()
        rises[cheapest] = costs[outside].min(initial=np.inf) - costs[cheapest]
        return rises


class _Taken:
    def __init__(self) -> None:
        self._items: set[int] = set()

    def allows(self, edge: int) -> bool:
        return edge not in self._items

    def take(self, edge: int) -> None:
        self._items.add(edge)
