"""Define degree limits: no vertex has more edges than its limit."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np

from lagjax._model.rows import (
    Added,
    Fixings,
    Names,
    Penalties,
    PenaltyState,
    Rows,
    SparseRows,
    has_roots,
)
from subproblems.host_trees import component_labels
from subproblems.scip.rows import Row
from subproblems.support.ragged import padded_lines
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerVertex

_TOO_FEW_FOR_ROOTS = "the degree limits allow too few edges to join every vertex to a root"


class DegreeLimits(Rows):
    """The degree limits have a row x(δ(v)) ≤ d_v for each vertex."""

    branches = True
    joins = True
    has_exact_loads = True

    def __init__(self, edges: Edges, stated_limits: PerVertex) -> None:
        self.edges = edges
        self.given = stated_limits  # Users' pickles hold this name, so it must stay.

    @classmethod
    def side_by_side(cls, members: Sequence[Self], width: int) -> "DegreeLimits":
        """Return the limits of the graphs' disjoint union. Loops pad each graph's edges."""
        limits = [each.limits for each in members]
        firsts = np.cumsum([0, *map(len, limits[:-1])])
        edges = padded_lines([each.edges for each in members], 0, width) + firsts[:, None, None]
        return cls(edges.reshape(-1, 2), np.concatenate(limits))

    @property
    def entries(self) -> int:
        return self.edges.size

    def admits(self, solution: Indices) -> bool:
        return bool(self.room(solution).min() >= 0)

    def room(self, chosen: Indices | Mask | slice) -> PerVertex:
        """Return how many more edges each vertex may have beside the `chosen` ones."""
        return self.given - np.bincount(self.edges[chosen].ravel(), minlength=len(self.given))

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """Return a plain reason why no tree can keep the limits, if counting shows one."""
        if len(labels) == 1:
            return None
        if not self.given.all():
            return f"vertex {labels[int(self.given.argmin())]!r} has a degree limit of 0"
        degrees = np.bincount(self.edges.ravel(), minlength=len(labels))
        usable = np.minimum(self.given, degrees).sum()
        needed = 2 * (len(labels) - 1)
        if usable < needed and has_roots(labels):
            return _TOO_FEW_FOR_ROOTS
        if usable < needed:
            return f"the degree limits allow {usable} edge ends, and a spanning tree has {needed}"
        return self._cut_off(labels) if len(labels) > 2 and self.given.min() == 1 else None

    def _cut_off(self, labels: Sequence[Hashable]) -> str | None:
        """Name a vertex that is cut off because no path can pass through a vertex of limit 1."""
        passes = self.given > 1
        parts = component_labels(len(labels), self.edges[passes[self.edges].all(axis=1)])
        main = passes & (parts == np.bincount(parts, passes).argmax())
        reached = main.copy()
        reached[self.edges[main[self.edges].any(axis=1)]] = True
        if reached.all():
            return None
        if labels[int(reached.argmin())] is Added.ROOT:
            return _TOO_FEW_FOR_ROOTS
        cause = "every path to the rest passes through a vertex whose degree limit is 1"
        return f"vertex {labels[int(reached.argmin())]!r} is cut off: {cause}"

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        """Name a vertex at which the forced edges exceed the limit, if there is one."""
        room = self.room(fixings.forced)
        if room.min() >= 0:
            return None
        vertex = int(room.argmin())
        star = np.flatnonzero(fixings.forced & (self.edges == vertex).any(axis=1))
        cause = f"exceed the degree limit of {names.vertex(vertex)}"
        return f"the edges {names.edges(star)} are needed, and {cause}"

    def propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid the other edges at each full vertex, or return None if one is overfull."""
        room = self.room(fixings.forced)
        if room.min() < 0:
            return None
        at_full_vertex = (room[self.edges] == 0).any(axis=1)
        return fixings.forbidding(at_full_vertex & ~fixings.forced)

    def restricted(self, kept: Mask) -> "DegreeLimits":
        return DegreeLimits(self.edges[kept], self.given)

    def tally(self) -> "_DegreeTally":
        return _DegreeTally(self)

    def chain(
        self, fixings: Fixings, violating: Indices, primal: PerEdge, multipliers: PerVertex
    ) -> list[int] | None:
        """Branch on the least violated vertex, by Andrade and Freitas' Proposition 2.2.

        Child j forces the vertex's first j − 1 edges and forbids the next. The paper drops child
        d + 1, but that one forces only d edges, and is feasible.
        """
        excess = -self.room(violating)
        if excess.max() <= 0:
            return None
        # Among ties, we take the vertex with most at stake: a high multiplier and fractional edges.
        doubt = self.loads(np.minimum(primal, 1 - primal))
        vertex = np.lexsort((-doubt * multipliers, np.where(excess > 0, excess, np.inf)))[0]
        touching = (self.edges[violating] == vertex).any(axis=1)
        star = violating[touching & fixings.free[violating]]
        ranked = star[np.argsort(primal[star], kind="stable")].tolist()
        room = len(ranked) - excess[vertex]
        return ranked[: room + 1]

    @cached_property
    def limits(self) -> PerVertex:
        """Return the limits, capped at what a tree can reach so that their terms stay moderate."""
        return np.minimum(self.given, len(self.given))

    def loads(self, point: PerEdge) -> PerVertex:
        return np.bincount(self.edges.ravel(), point.repeat(2), len(self.given))

    def penalties(self, multipliers: PerVertex) -> Penalties:
        at_ends = multipliers.take(self.edges)
        values = at_ends[:, 0] + at_ends[:, 1]
        return Penalties(values, values, 2)

    def general(self) -> SparseRows:
        edges = np.arange(len(self.edges)).repeat(2)
        return SparseRows(len(self.edges), self.edges.ravel(), edges, None, self.limits)

    def penalty_state(self, multipliers: PerVertex | None, unit: float) -> PenaltyState:
        fines = unit + (np.zeros(len(self.given)) if multipliers is None else multipliers)
        return _Degrees(self, fines.tolist())

    def program_rows(self) -> list[Row]:
        """Return a row for each vertex that has more edges than its limit."""
        matrix = self.general().matrix
        stars = np.split(matrix.indices, matrix.indptr[1:-1])
        rows = zip(stars, self.limits.tolist(), strict=True)
        return [Row(tuple(star.tolist()), limit) for star, limit in rows if len(star) > limit]


class _Degrees(PenaltyState):
    """The state tracks the room at each vertex of a tree under local search, and its fine."""

    def __init__(self, limits: DegreeLimits, fines: list[float]) -> None:
        self.broken = set()
        self._tails, self._heads = limits.edges.T.tolist()
        self._room = limits.given.tolist()
        self._stars: list[list[int]] = [[] for _ in self._room]
        self._fines = fines
        self._first_fines: dict[int, float] = {}

    def take(self, edge: int) -> None:
        """Count an edge at both its ends, and note an end that goes over its limit."""
        for end in (self._tails[edge], self._heads[edge]):
            self._stars[end].append(edge)
            self._room[end] -= 1
            if self._room[end] < 0:
                self.broken.add(end)

    def drop(self, edge: int) -> None:
        """Free an edge's place at both its ends, and note an end that is back within its limit."""
        for end in (self._tails[edge], self._heads[edge]):
            self._stars[end].remove(edge)
            self._room[end] += 1
            if not self._room[end]:
                self.broken.discard(end)

    def fine(self, edge: int) -> float:
        """Return the fines of those ends of the edge that have no room left."""
        tail = self._tails[edge]
        head = self._heads[edge]
        at_tail = self._fines[tail] if self._room[tail] <= 0 else 0.0
        return at_tail + self._fines[head] if self._room[head] <= 0 else at_tail

    def culprits(self, row: Hashable) -> list[int]:
        return list(self._stars[cast(int, row)])

    def raise_fine(self, row: Hashable, factor: float) -> None:
        vertex = cast(int, row)
        self._first_fines.setdefault(vertex, self._fines[vertex])
        self._fines[vertex] *= factor

    def reset_fines(self) -> None:
        while self._first_fines:
            vertex, fine = self._first_fines.popitem()
            self._fines[vertex] = fine


class _DegreeTally:
    """The tally counts the room that is left at each vertex."""

    def __init__(self, limits: DegreeLimits) -> None:
        self._tails, self._heads = limits.edges.T.tolist()
        self._room = limits.given.tolist()

    def allows(self, edge: int) -> bool:
        return self._room[self._tails[edge]] > 0 and self._room[self._heads[edge]] > 0

    def take(self, edge: int) -> None:
        self._room[self._tails[edge]] -= 1
        self._room[self._heads[edge]] -= 1
