"""Odd-cycle inequalities, separated exactly (Gerards and Schrijver, 1986)."""

import itertools

import numpy as np

from subproblems.scip.rows import VIOLATION, Row
from subproblems.support import sparse
from subproblems.support.shapes import Indices, Matrix, PerEdge, PerPair, Vector

_EDGE_LENGTH = 1e-7  # prefers short cycles, and keeps SciPy from taking a zero for no edge
_SMALL = 4000  # starts times arcs; below it NumPy is about as fast, and SciPy need not load


def violated_odd_cycles(
    adjacency: PerPair,
    point: PerEdge,
    sources: int | None = None,
    seed: int = 0,
    small: int = _SMALL,
) -> list[Row]:
    """The most violated cycle through each fractional vertex, or through a sample of `sources`.

    With lengths 1 − x_u − x_v, a cycle is violated if it is shorter than 1. The shortest odd walk
    from v is a path between v's two copies in the bipartite double cover. Rows are in cycle order.
    """
    support = np.flatnonzero((point > VIOLATION) & (point < 1 - VIOLATION))
    values = point[support]
    size = len(support)
    tails, heads = np.nonzero(adjacency[support][:, support])
    if not len(tails):
        return []
    lengths = np.maximum(1 - values[tails] - values[heads], 0) + _EDGE_LENGTH
    starts = np.argsort(-values * np.random.default_rng(seed).uniform(0.5, 1, size))[:sources]
    paths = _by_bellman if len(starts) * len(tails) <= small else _by_dijkstra
    before = paths(size, tails, heads, lengths, starts)
    found = {}
    for start, links in zip(starts.tolist(), before, strict=True):
        if links[start + size] >= 0:
            cycle = _first_cycle(links, start + size, size)
            row = Row(tuple(support[cycle].tolist()), len(cycle) // 2)
            if (violation := row.violation(point)) > VIOLATION:
                found[frozenset(cycle)] = violation, row
    return [row for _, row in sorted(found.values(), reverse=True)]


def _by_dijkstra(
    size: int, tails: Indices, heads: Indices, lengths: Vector, starts: Indices
) -> Matrix:
    """Each node's predecessor in the double cover, from each start; negative if over 1 away."""
    arcs = np.array([np.append(tails, tails + size), np.append(heads + size, heads)], np.int32)
    cover = sparse.csr_array((np.tile(lengths, 2), arcs), shape=(2 * size, 2 * size))
    return sparse.csgraph.dijkstra(cover, indices=starts, return_predecessors=True, limit=1)[1]


def _by_bellman(
    size: int, tails: Indices, heads: Indices, lengths: Vector, starts: Indices
) -> Matrix:
    """The same for all starts at once. The arcs go both ways, and are sorted by their tails."""
    ends, firsts = np.unique(tails, return_index=True)
    distances = np.full((2, size, len(starts)), np.inf)
    distances[0, starts, np.arange(len(starts))] = 0
    for side in itertools.cycle((1, 0)):
        offers = np.minimum.reduceat(distances[1 - side, heads] + lengths[:, None], firsts)
        is_shorter = (offers < distances[side, ends]) & (offers <= 1)
        if not is_shorter.any():
            break
        distances[side, ends] = np.where(is_shorter, offers, distances[side, ends])
    before = np.full(distances.shape, -1)
    for side in 0, 1:
        offers = distances[1 - side, heads] + lengths[:, None]
        arcs, columns = np.nonzero((offers == distances[side, tails]) & (offers <= 1))
        before[side, tails[arcs], columns] = heads[arcs] + (1 - side) * size
    return before.reshape(2 * size, -1).T


def _first_cycle(links: Vector, node: int, size: int) -> list[int]:
    """A shortest path repeats a vertex only in its other copy, so the loop between is odd."""
    seen: dict[int, int] = {}
    while node % size not in seen:
        seen[node % size] = len(seen)
        node = int(links[node])
    return list(seen)[seen[node % size] :]
