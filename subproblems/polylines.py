"""Decide exactly whether links with bends cross each other.

Two links may share a bend, or a stretch from one bend to another, as cables that pass the same
obstacle do. They cross there only if one arrives on the left of the other and leaves on its right,
or the reverse. If no two links cross in this sense, all can lie side by side: those on a stretch
are ordered by where they turn off. Any other contact is a crossing, as it is for straight links.
"""

from typing import NamedTuple

import numpy as np

from subproblems.crossings import boxes_of, cross, meeting_pairs, turns
from subproblems.support.clock import Deadline
from subproblems.support.ragged import ranges
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, Pairs, Vector


class Polylines(NamedTuple):
    """Polylines hold each link as a path of nodes. A piece goes by the place of its first node."""

    points: Matrix  # The vertices' points come first, and then those of the distinct bends.
    vertices: int
    nodes: Indices  # These are the nodes of all the paths in turn.
    firsts: Indices  # Each link begins with this piece.
    counts: Indices  # Each link has this many pieces.

    @classmethod
    def of(cls, points: Matrix, edges: Edges, bends: Matrix) -> "Polylines":
        """Build the paths from rows of an edge, an x and a y, which are sorted by the edge.

        No bend may be at a vertex. An edge to a vertex that has no point gets no pieces.
        """
        owners = bends[:, 0].astype(int)
        distinct, names = np.unique(bends[:, 1] + 1j * bends[:, 2], return_inverse=True)
        counts = np.bincount(owners, minlength=len(edges)) + 1
        firsts = np.cumsum(counts + 1) - counts - 1
        nodes = np.empty(2 * len(edges) + len(bends), int)
        nodes[firsts] = edges[:, 0]
        nodes[firsts + counts] = edges[:, 1]
        nodes[np.arange(len(bends)) + 2 * owners + 1] = len(points) + names
        every = np.vstack([points, np.column_stack([distinct.real, distinct.imag])])
        is_drawn = edges.max(axis=1, initial=0) < len(points)
        return cls(every, len(points), nodes, firsts, counts * is_drawn)

    def restricted(self, kept: Mask | Indices) -> "Polylines":
        """Keep only these links."""
        return self._replace(firsts=self.firsts[kept], counts=self.counts[kept])

    def corners(self) -> np.ndarray:
        """Return an array that holds the points of each link, from one end to the other."""
        every = self.points[self.nodes]
        spans = zip(self.firsts.tolist(), (self.firsts + self.counts + 1).tolist(), strict=True)
        return np.fromiter((every[first:end] for first, end in spans), object, len(self.firsts))

    def lengths(self) -> Vector:
        """Return the length of each link."""
        links, pieces = self._pieces(np.arange(len(self.firsts)))
        starts, ends = self.points[self._ends(pieces).T]
        return np.bincount(links, np.hypot(*(ends - starts).T), len(self.firsts))

    def crossing_pairs(
        self, ones: Indices, others: Indices, deadline: Deadline | None = None, most: float = np.inf
    ) -> Pairs:
        """List the places in both lists of each two links that cross, in order.

        It raises `OutOfTime` if that takes past the `deadline`. Past the `most` pairs, it may stop.
        """
        rows, pieces = self._pieces(ones)
        columns, rival = self._pieces(others)
        boxes = boxes_of(self.points, self._ends(pieces)), boxes_of(self.points, self._ends(rival))
        keys = [np.empty(0, int)]
        for pairs in (deadline or Deadline()).timely(meeting_pairs(*boxes)):
            left, right = pairs[self._clash(pieces[pairs[:, 0]], rival[pairs[:, 1]])].T
            keys.append(rows[left] * len(others) + columns[right])
            # Two links may cross in several places, and count once.
            if sum(map(len, keys)) > most and len(np.unique(np.concatenate(keys))) > most:
                break
        pairs = np.column_stack(np.divmod(np.unique(np.concatenate(keys)), max(len(others), 1)))
        return pairs[ones[pairs[:, 0]] != others[pairs[:, 1]]]

    def cross(self, pairs: Pairs) -> Mask:
        """Tell for each pair of links whether the two cross."""
        rows, pieces = self._pieces(pairs[:, 0])
        places, rival = self._pieces(pairs[rows, 1])
        crosses = np.zeros(len(pairs), bool)
        crosses[rows[places[self._clash(pieces[places], rival)]]] = True
        return crosses & (pairs[:, 0] != pairs[:, 1])

    def _pieces(self, links: Indices) -> tuple[Indices, Indices]:
        """List the pieces of these links, each after the place of its link in the list."""
        counts = self.counts[links]
        return np.arange(len(links)).repeat(counts), ranges(self.firsts[links], counts)

    def _ends(self, pieces: Indices) -> Edges:
        """Return the two corners of each of these pieces."""
        return np.column_stack([self.nodes[pieces], self.nodes[pieces + 1]])

    def _clash(self, ones: Indices, others: Indices) -> Mask:
        """Tell which pieces cross, or begin at a bend from which their links change sides."""
        clashes = cross(self.points, self._ends(ones), self._ends(others))
        first = self.nodes[ones]
        shared = np.flatnonzero((first == self.nodes[others]) & (first >= self.vertices))
        clashes[shared] |= self._change_sides(ones[shared], others[shared])
        return clashes

    def _change_sides(self, ones: Indices, others: Indices) -> Mask:
        """Follow two paths from a shared bend until they part, and compare the sides.

        The answer is False unless their shared stretch begins at this bend.
        """
        nodes = self.nodes
        is_reversed = (nodes[ones - 1] == nodes[others + 1]) | (
            nodes[ones + 1] == nodes[others - 1]
        )
        steps = np.where(is_reversed, -1, 1)
        came_from = nodes[others - steps]
        is_open = came_from != nodes[ones - 1]
        came_from_left = self._is_left(ones, came_from)
        while (together := is_open & (nodes[ones + 1] == nodes[others + steps])).any():
            # Links that reach one vertex together may lie on either side of each other.
            is_open &= ~together | (nodes[ones + 1] >= self.vertices)
            ones = ones + (together & is_open)
            others = others + steps * (together & is_open)
        return is_open & (came_from_left != self._is_left(ones, nodes[others + steps]))

    def _is_left(self, places: Indices, probes: Indices) -> Mask:
        """Tell whether each probe lies to the left of the path that bends at this place."""
        before, bend, after = (self.nodes[places + step] for step in (-1, 0, 1))
        of_first = turns(self.points, before, bend, probes) > 0
        of_second = turns(self.points, bend, after, probes) > 0
        turns_left = turns(self.points, before, bend, after) > 0
        return np.where(turns_left, of_first & of_second, of_first | of_second)
