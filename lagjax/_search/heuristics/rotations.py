"""Find a tree within degree limits that leave almost no room, by Pósa's rotations (1976).

A forest that obeys the limits and the conflicts grows by one edge at a time. A vertex with a free
end takes an edge to a full neighbour, which gives another one up. So the free end wanders, until it
meets one of another component.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lagjax._model import DegreeLimits, StandardModel
from lagjax._search.heuristics.greedy import greedy_forest
from subproblems.host_trees import component_labels
from subproblems.support import sparse
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, PerEdge


@dataclass(frozen=True)
class RotationSettings:
    """Hold the tuned numbers of the search for trees under tight degree limits."""

    # Limits are tight if a smaller share of the vertices may have three edges.
    tight_share: float = 0.25
    # A wander makes this many steps before it looks for its way.
    blind_steps: int = 24
    # That look holds for this many steps.
    survey_steps: int = 300
    # It is worth this many steps to spare another edge.
    conflict_toll: float = 50.0
    # The search ends after this many steps for each vertex with no larger forest.
    patience: int = 8


_SETTINGS = RotationSettings()
_ROOT = -1


def is_tight(model: StandardModel) -> bool:
    """Tell whether every tree is nearly a path, so that single exchanges seldom mend one."""
    if (limits := model.find(DegreeLimits)) is None:
        return False
    return bool(np.mean(limits.given > 2) < _SETTINGS.tight_share)


def rotated(
    model: StandardModel, guide: PerEdge, deadline: Deadline, attempt: int = 0
) -> Indices | None:
    """Grow the greedy forest under `guide` to a tree, or return None. Budgets are ignored.

    A later `attempt` goes on for longer.
    """
    forest = _RotatingForest(model, guide, random.Random(attempt), deadline)
    patience = _SETTINGS.patience * model.num_vertices * min(1 + 4 * attempt, 16)
    largest = last_gain = 0
    while (size := len(forest.edges)) < model.count:
        if size > largest:
            largest = size
            last_gain = forest.steps
        if not deadline.left or forest.steps > last_gain + patience or not forest.loose:
            return None
        forest.wander()
    return np.array(sorted(forest.edges), int)


class _RotatingForest:
    """The forest keeps the limits and the conflicts while its free ends wander."""

    def __init__(
        self, model: StandardModel, guide: PerEdge, chance: random.Random, deadline: Deadline
    ) -> None:
        size = model.num_vertices
        self._problem = model
        self._chance = chance
        self._ends = model.edges.tolist()
        self._stars: list[list[tuple[int, int]]] = [[] for _ in range(size)]
        for edge in np.argsort(guide, kind="stable").tolist():
            tail, head = self._ends[edge]
            self._stars[tail].append((head, edge))
            self._stars[head].append((tail, edge))
        self._partners = [each.tolist() for each in model.conflicts.partners]
        # Each edge conflicts with this many of the forest's edges.
        self._clashes = [0] * model.num_variables
        self._required = model.oracle.base_fixings().forced.tolist()
        self._room = model.get(DegreeLimits).given.tolist()
        # Each vertex maps its neighbours in the forest to their edges.
        self._branches: list[dict[int, int]] = [{} for _ in range(size)]
        self._parents = [_ROOT] * size
        self.loose = {vertex for vertex, room in enumerate(self._room) if room}
        self.edges: set[int] = set()
        self.steps = 0
        for edge in greedy_forest(model, guide, deadline):
            self._take(edge, *self._ends[edge])

    def wander(self) -> None:
        """Move a random free end until it joins two components, or runs out of steps.

        A place gets dearer with each visit, as in real-time search.
        """
        vertex = self._chance.choice(list(self.loose))
        heights = [0.0] * len(self._room)
        for step in range(_SETTINGS.blind_steps + _SETTINGS.survey_steps):
            self.steps += 1
            if step == _SETTINGS.blind_steps:
                heights = self._distances(vertex)
            self._make_root(vertex)
            heights[vertex] += 1
            if (move := min(self._moves(vertex, heights), default=None)) is None:
                return
            _, edge, other, freed = move
            for partner in self._partners[edge]:
                if partner in self.edges:
                    self._drop(partner)
            if freed != _ROOT and freed in self._branches[other]:
                self._drop(self._branches[other][freed])
            self._take(edge, vertex, other)
            if freed == _ROOT:
                return
            vertex = freed

    def _moves(self, vertex: int, heights: list[float]) -> Iterator[tuple[float, int, int, int]]:
        """Yield each move's score, its edge, that edge's other end, and any vertex it frees."""
        for other, edge in self._stars[vertex]:
            if edge in self.edges or self._is_barred(edge):
                continue
            toll = _SETTINGS.conflict_toll * self._clashes[edge] + self._chance.random()
            is_inside = self._root_of(other) == vertex
            if self._room[other] and not is_inside:
                yield toll - _SETTINGS.conflict_toll + heights[vertex] / 2, edge, other, _ROOT
                continue
            # An edge inside the component closes a cycle, which must lose an edge.
            for freed in [self._parents[other]] if is_inside else self._branches[other]:
                if not self._required[self._branches[other][freed]]:
                    yield toll + heights[freed], edge, other, freed

    def _is_barred(self, edge: int) -> bool:
        """Tell whether the edge conflicts with a required one, which can never leave."""
        return self._clashes[edge] > 0 and any(self._required[at] for at in self._partners[edge])

    def _distances(self, vertex: int) -> list[float]:
        """Return each vertex's distance to a free end of another component.

        A path takes edges out of and in the forest by turns.
        """
        size = len(self._room)
        edges = self._problem.edges
        is_taken = np.zeros(len(edges), bool)
        is_taken[list(self.edges)] = True
        labels = component_labels(size, edges[is_taken])
        goals = np.flatnonzero((labels != labels[vertex]) & (np.array(self._room) > 0))
        # The search runs backwards. Vertex v is about to take an edge, and size + v is about to
        # give one up.
        arcs = np.vstack([edges, edges[:, ::-1]])
        arcs += size * np.column_stack([np.tile(~is_taken, 2), np.tile(is_taken, 2)])
        lengths = np.tile(0.5 + _SETTINGS.conflict_toll * np.array(self._clashes) * ~is_taken, 2)
        graph = sparse.csr_array((lengths, arcs.T.astype(np.int32)), shape=(2 * size, 2 * size))
        distances = sparse.csgraph.dijkstra(graph, indices=goals + size, min_only=True)[:size]
        return np.minimum(
            distances, distances.max(where=distances < math.inf, initial=0) + 1
        ).tolist()

    def _root_of(self, vertex: int) -> int:
        """Follow the parents up to the root of this vertex's tree."""
        parents = self._parents
        while (parent := parents[vertex]) != _ROOT:
            vertex = parent
        return vertex

    def _make_root(self, vertex: int) -> None:
        """Reverse the path from this vertex to its root, so that the vertex becomes the root."""
        parents = self._parents
        below = _ROOT
        while vertex != _ROOT:
            parents[vertex], below, vertex = below, vertex, parents[vertex]

    def _take(self, edge: int, upper: int, lower: int) -> None:
        """Join two trees by an edge, with that of `lower` hanging from `upper`."""
        self._make_root(lower)
        self._parents[lower] = upper
        self._branches[upper][lower] = self._branches[lower][upper] = edge
        self.edges.add(edge)
        self._count(edge, 1)

    def _drop(self, edge: int) -> None:
        """Remove an edge, which splits its tree in two."""
        tail, head = self._ends[edge]
        self._parents[tail if self._parents[tail] == head else head] = _ROOT
        del self._branches[tail][head], self._branches[head][tail]
        self.edges.remove(edge)
        self._count(edge, -1)

    def _count(self, edge: int, change: int) -> None:
        """Update the clashes of an edge's partners, and the room at its ends."""
        for partner in self._partners[edge]:
            self._clashes[partner] += change
        for end in self._ends[edge]:
            self._room[end] -= change
            (self.loose.add if self._room[end] else self.loose.discard)(end)
