"""No vertex has more edges than its limit."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from lagjax._problems.constraints.interface import LinearRows, Split
from lagjax._problems.fixings import Fixings
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerVertex


class DegreeLimits(LinearRows):
    """A row x(δ(v)) ≤ d_v for each vertex."""

    branches = True

    def __init__(self, edges: Edges, given: PerVertex) -> None:
        self.edges = edges
        self.given = given

    def admits(self, solution: Indices) -> bool:
        return bool(self.room(solution).min() >= 0)

    def room(self, chosen: Indices | Mask | slice) -> PerVertex:
        """How many more edges each vertex may have beside the `chosen` ones."""
        return self.given - np.bincount(self.edges[chosen].ravel(), minlength=len(self.given))

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        if len(labels) == 1:
            return None
        if not self.given.all():
            return f"vertex {labels[int(self.given.argmin())]!r} has a degree limit of 0"
        degrees = np.bincount(self.edges.ravel(), minlength=len(labels))
        usable = np.minimum(self.given, degrees).sum()
        needed = 2 * (len(labels) - 1)
        if usable < needed:
            return f"the degree limits allow {usable} edge ends, and a spanning tree has {needed}"
        return None

    def propagate(self, fixings: Fixings) -> Fixings | None:
        room = self.room(fixings.forced)
        if room.min() < 0:
            return None
        at_full_vertex = (room[self.edges] == 0).any(axis=1)
        return fixings.forbidding(at_full_vertex & ~fixings.forced)

    def restricted(self, kept: Mask, merged: PerVertex) -> "DegreeLimits":
        if merged.max() + 1 < len(merged):
            raise ValueError("a merged vertex has no single degree limit")
        return DegreeLimits(self.edges[kept], self.given)

    def tally(self) -> "_Room":
        return _Room(self)

    def splits(
        self, fixings: Fixings, violating: Indices, primal: PerEdge, multipliers: PerVertex
    ) -> list[Split] | None:
        """Andrade and Freitas' Proposition 2.2, on the least violated vertex.

        Child j forces the vertex's first j − 1 edges and forbids the next. The paper drops child
        d + 1, but that one forces only d edges, and is feasible.
        """
        excess = -self.room(violating)
        if excess.max() <= 0:
            return None
        # Among ties, the vertex with the most at stake: a high multiplier and fractional edges.
        doubt = self.loads(np.minimum(primal, 1 - primal))
        vertex = np.lexsort((-doubt * multipliers, np.where(excess > 0, excess, np.inf)))[0]
        touching = (self.edges[violating] == vertex).any(axis=1)
        star = violating[touching & fixings.free[violating]]
        ranked = star[np.argsort(primal[star], kind="stable")].tolist()
        room = len(ranked) - excess[vertex]
        return [Split(ranked[:place], [ranked[place]]) for place in range(room + 1)]

    @cached_property
    def limits(self) -> PerVertex:
        """No higher than a tree can reach, so that a multiplier's credit stays moderate."""
        return np.minimum(self.given, len(self.given))

    def loads(self, point: PerEdge) -> PerVertex:
        return np.bincount(self.edges.ravel(), point.repeat(2), len(self.given))

    def penalties(self, multipliers: PerVertex) -> tuple[PerEdge, int]:
        at_ends = multipliers.take(self.edges)
        return at_ends[:, 0] + at_ends[:, 1], 2


class _Room:
    def __init__(self, limits: DegreeLimits) -> None:
        self._ends = limits.edges.tolist()
        self._room = limits.given.tolist()

    def allows(self, edge: int) -> bool:
        return all(self._room[end] for end in self._ends[edge])

    def take(self, edge: int) -> None:
        for end in self._ends[edge]:
            self._room[end] -= 1
