"""Odd-cycle inequalities, separated exactly (Gerards and Schrijver, 1986)."""

import numpy as np

from subproblems.scip.rows import VIOLATION, Row
from subproblems.support import sparse
from subproblems.support.shapes import PerEdge, PerPair, Vector

_EDGE_LENGTH = 1e-7  # prefers short cycles, and keeps SciPy from taking a zero for no edge


def violated_odd_cycles(
    adjacency: PerPair, point: PerEdge, sources: int | None = None, seed: int = 0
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
    lengths = np.tile(np.maximum(1 - values[tails] - values[heads], 0) + _EDGE_LENGTH, 2)
    arcs = np.append(tails, tails + size), np.append(heads + size, heads)
    cover = sparse.csr_array((lengths, np.array(arcs, np.int32)), shape=(2 * size, 2 * size))
    starts = np.argsort(-values * np.random.default_rng(seed).uniform(0.5, 1, size))[:sources]
    _, before = sparse.csgraph.dijkstra(cover, indices=starts, return_predecessors=True, limit=1)
    found = {}
    for start, links in zip(starts.tolist(), before, strict=True):
        if links[start + size] >= 0:
            cycle = _first_cycle(links, start + size, size)
            row = Row(tuple(support[cycle].tolist()), len(cycle) // 2)
            if (violation := row.violation(point)) > VIOLATION:
                found[frozenset(cycle)] = violation, row
    return [row for _, row in sorted(found.values(), reverse=True)]


def _first_cycle(links: Vector, node: int, size: int) -> list[int]:
    """A shortest path repeats a vertex only in its other copy, so the loop between is odd."""
    seen: dict[int, int] = {}
    while node % size not in seen:
        seen[node % size] = len(seen)
        node = int(links[node])
    return list(seen)[seen[node % size] :]
