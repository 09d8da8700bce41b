"""Build short tours in NumPy: greedily, and then by 2-opt and Or-opt moves among neighbours."""

from dataclasses import dataclass

import numpy as np

from subproblems.host_trees import Partition
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Edges, Indices, Matrix, PerEdge


@dataclass(frozen=True)
class TourSettings:
    """The local search on tours has these tuned numbers."""

    # Moves join a vertex to this many of its nearest.
    neighbours: int = 8
    # A moved piece has at most this many vertices.
    longest_piece: int = 3


_SETTINGS = TourSettings()


@dataclass(frozen=True, eq=False)
class ShortTours:
    """An instance calls `short_tour` on one graph, and so serves as the `repair` of a model."""

    edges: Edges
    lengths: PerEdge

    @property
    def cities(self) -> int:
        return int(self.edges.max()) + 1

    def __call__(
        self, costs: PerEdge, point: PerEdge, deadline: Deadline | None = None
    ) -> Indices | None:
        return short_tour(self.edges, self.lengths, costs, point, deadline)


def short_tour(
    edges: Edges, lengths: PerEdge, costs: PerEdge, point: PerEdge, deadline: Deadline | None = None
) -> Indices | None:
    """Return the edges of a tour near a relaxation's `point` and `costs`, or None if one lacks."""
    size = int(edges.max()) + 1
    names = np.full((size, size), len(edges), np.int32)
    names[edges[:, 0], edges[:, 1]] = names[edges[:, 1], edges[:, 0]] = np.arange(len(edges))
    guide = np.append(costs - np.ptp(costs) * point, np.inf).astype(np.float32)[names]
    near = np.argpartition(guide, min(_SETTINGS.neighbours, size - 1), axis=1)[
        :, : min(_SETTINGS.neighbours, size - 1)
    ]
    tour = _greedy(guide, near)
    distances = np.append(lengths, 2 * np.abs(lengths).sum() + 1)[names]
    deadline = deadline or Deadline()
    while size > 4 and deadline.left and (better := _improved(tour, distances, near)) is not None:
        tour = better
    chosen = names[tour, np.roll(tour, -1)]
    return chosen if chosen.max() < len(edges) else None


def _greedy(guide: Matrix, near: Matrix) -> Indices:
    """Build a tour greedily: among near neighbours, and then among the ends of the paths left."""
    size = len(guide)
    paths = Partition(size)
    joined: list[list[int]] = [[] for _ in range(size)]

    def join(tails: Indices, heads: Indices) -> None:
        """Add these edges in the guide's order, where they keep the pieces as simple paths."""
        order = np.argsort(guide[tails, heads], kind="stable")
        for tail, head in zip(tails[order].tolist(), heads[order].tolist(), strict=True):
            if len(joined[tail]) < 2 > len(joined[head]) and paths.root(tail) != paths.root(head):
                paths.join(paths.root(tail), paths.root(head))
                joined[tail].append(head)
                joined[head].append(tail)

    def ends() -> Indices:
        return np.flatnonzero([len(neighbours) < 2 for neighbours in joined])

    join(np.arange(size).repeat(near.shape[1]), near.ravel())
    loose = ends()
    join(*loose[np.array(np.triu_indices(len(loose), 1))])
    tour = [-1, int(ends()[0])]
    for _ in range(size - 1):
        tour.append(next(other for other in joined[tour[-1]] if other != tour[-2]))
    return np.array(tour[1:])


def _rolled(vertices: Matrix, shift: int) -> Matrix:
    """Shift the vertices round as `np.roll` does, which is several times slower."""
    return np.concatenate([vertices[-shift:], vertices[:-shift]])


def _improved(tour: Indices, distances: Matrix, near: Matrix) -> Indices | None:
    """Return the tour after the best move that joins a vertex to a near one, if any gains."""
    size = len(tour)
    most = 1e-12 * np.abs(distances[tour, np.roll(tour, 1)]).sum()
    best = None
    for way in tour, tour[::-1]:
        # Seen from each vertex `first`: the tour goes on with `other` and `beyond` after `steps`.
        first = way[:, None]
        other = near[way]
        places = np.argsort(way)[other]
        steps = (places - np.arange(size)[:, None]) % size
        beyond = way[(places + 1) % size]
        opened = distances[other, beyond] - distances[first, other]
        before = _rolled(first, 1)
        for length in range(_SETTINGS.longest_piece + 1):
            if length:  # The piece from `first` to `last` moves in behind `other`.
                last = _rolled(first, 1 - length)
                after = _rolled(first, -length)
                closed = (
                    distances[before, first] + distances[last, after] - distances[before, after]
                )
                gains = opened + closed - distances[last, beyond]
                gains[(steps < length) | (steps == size - 1)] = 0
            else:  # The part from `after` to `other` turns round.
                after = _rolled(first, -1)
                gains = opened + distances[first, after] - distances[after, beyond]
                gains[(steps < 2) | (steps == size - 1)] = 0
            start, which = np.unravel_index(gains.argmax(), gains.shape)
            if gains[start, which] > most:
                most = gains[start, which]
                best = _rolled(way, -int(start)), length, steps[start, which] + 1
    if best is None:
        return None
    way, length, end = best
    if length:
        return np.concatenate([way[length:end], way[:length], way[end:]])
    return np.concatenate([way[:1], way[1:end][::-1], way[end:]])
