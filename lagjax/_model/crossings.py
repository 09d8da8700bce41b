"""Define the constraint that no two edges cross.

The crossing pairs are too many to list, so they are found among a few edges at a time.
"""

from dataclasses import dataclass

import numpy as np

from lagjax._model.rows import Constraint, Fixings, Names
from subproblems.crossings import boxes_of, cross, crossing_pairs, meeting
from subproblems.polylines import Polylines
from subproblems.support.clock import Deadline
from subproblems.support.ragged import ranks_within
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, Pairs, PerEdge, PerRow


@dataclass(frozen=True)
class CrossingSettings:
    """Hold the limits on the crossings that a model lists from the start."""

    # About this many crossing pairs are listed.
    most_pairs: int = 20_000
    # They lie among at most this many of the shortest edges at each vertex.
    most_edges_per_vertex: int = 16


_SETTINGS = CrossingSettings()


class Crossings(Constraint):
    """Crossings forbid any two edges of a solution to cross, as lines between their points.

    An edge to a vertex with no point, such as the one that joins several roots, crosses nothing.
    """

    branches = True
    lines: Polylines | None = None  # These are the edges' lines, if any of them bends.

    def __init__(self, points: Matrix, edges: Edges, lines: Polylines | None = None) -> None:
        self.points = points
        self.edges = edges
        self.lines = lines

    @classmethod
    def of(cls, points: Matrix, edges: Edges, bends: Matrix | None) -> "Crossings":
        """Build the constraint from any `bends`, which are rows of an edge, an x and a y."""
        return cls(points, edges, None if bends is None else Polylines.of(points, edges, bends))

    def admits(self, solution: Indices) -> bool:
        return not len(self.between(solution, solution, most=0))

    def between(
        self, ones: Indices, others: Indices, deadline: Deadline | None = None, most: float = np.inf
    ) -> Pairs:
        """Return the places, in the two lists, of each two edges that cross.

        See `crossing_pairs`.
        """
        if self.lines:
            return self.lines.crossing_pairs(ones, others, deadline, most)
        rows = np.flatnonzero(self._is_drawn(ones))
        columns = np.flatnonzero(self._is_drawn(others))
        links = self.edges[ones[rows]], self.edges[others[columns]]
        pairs = crossing_pairs(self.points, *links, deadline, most)
        return np.column_stack([rows[pairs[:, 0]], columns[pairs[:, 1]]])

    def holds(self, pairs: Pairs) -> Mask:
        """Mark the pairs of edges that cross."""
        if self.lines:
            return self.lines.cross(pairs)
        crosses: Mask = self._is_drawn(pairs[:, 0]) & self._is_drawn(pairs[:, 1])
        crosses[crosses] = cross(self.points, *self.edges[pairs[crosses].T])
        return crosses

    def likely(self, weights: PerEdge) -> Pairs:
        """List the crossings among each vertex's cheapest edges, which can serve as conflicts."""
        ranks = best_ranks(self.edges, weights)
        most = 2 * (_SETTINGS.most_pairs + 4 * len(self.points))
        listed = np.empty((0, 2), int)
        for each in range(4, _SETTINGS.most_edges_per_vertex + 1, 4):
            near = np.flatnonzero(ranks < each)
            pairs = near[self.between(near, near, most=most)]
            if len(pairs) > most:
                break
            listed = pairs[pairs[:, 0] < pairs[:, 1]]
        return listed

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        """Name two forced edges that cross, if there are any."""
        forced = np.flatnonzero(fixings.forced)
        if not len(pairs := self.between(forced, forced)):
            return None
        return f"the edges {names.edges(forced[pairs[0]])} are both needed, and cross"

    def propagate(self, fixings: Fixings) -> Fixings | None:
        return fixings if self.admits(np.flatnonzero(fixings.forced)) else None

    def chain(
        self, fixings: Fixings, violating: Indices, primal: PerEdge, multipliers: PerRow
    ) -> list[int] | None:
        """Return two crossing edges to branch on, if the relaxation takes both nearly whole.

        That happens only where the relaxation does not see the crossing.
        """
        pairs = violating[self.between(violating, violating)]
        if not len(unseen := pairs[primal[pairs].sum(axis=1) > 1.5]):
            return None
        return [edge for edge in unseen[0].tolist() if fixings.free[edge]] or None

    def restricted(self, kept: Mask | Indices) -> "Crossings":
        return Crossings(self.points, self.edges[kept], self.lines and self.lines.restricted(kept))

    def on_vertices(self, vertices: Mask, kept: Mask) -> "Crossings":
        """Keep these edges, which lie among these vertices, and number the vertices anew."""
        edges = (np.cumsum(vertices) - 1)[self.edges[kept]]
        return Crossings(self.points[vertices], edges, self.restricted(kept).lines)

    def tally(self) -> "Drawing":
        return Drawing(self)

    def _is_drawn(self, edges: Indices) -> Mask:
        """Mark the edges whose two ends both have coordinates."""
        return self.edges[edges].max(axis=-1) < len(self.points)


def best_ranks(edges: Edges, weights: PerEdge) -> Indices:
    """Count, for each edge, the cheaper edges at whichever of its ends has fewer."""
    order = np.argsort(weights, kind="stable")
    ranks = np.empty(len(edges), int)
    ranks[order] = ranks_within(edges[order].ravel()).reshape(-1, 2).min(axis=1)
    return ranks


class Drawing:
    """A drawing is a tally of the links taken so far, with their bounding boxes."""

    def __init__(self, crossings: Crossings) -> None:
        self._points = crossings.points
        self._edges = crossings.edges
        self._links = np.empty((0, 2), int)
        self._boxes = np.empty((4, 0))
        self._lines = crossings.lines
        self._taken: list[int] = []

    def allows(self, edge: int) -> bool:
        """Tell whether this edge crosses none of those that have been taken."""
        if self._lines:
            return not len(self._lines.crossing_pairs(np.array([edge]), np.array(self._taken, int)))
        if (link := self._edges[edge, None]).max() >= len(self._points):
            return True
        near = self._links[meeting(boxes_of(self._points, link), self._boxes)[0]]
        return not (len(near) and cross(self._points, link.repeat(len(near), axis=0), near).any())

    def take(self, edge: int) -> None:
        """Add an edge to the drawing. An edge to the artificial root has no line."""
        self._taken.append(edge)
        if (link := self._edges[edge, None]).max() < len(self._points):
            self._links = np.vstack([self._links, link])
            self._boxes = np.hstack([self._boxes, boxes_of(self._points, link)])
