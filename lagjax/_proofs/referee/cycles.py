"""What each edge could be exchanged for in a spanning tree, by jumps of 2ᵏ steps to the root."""

import numpy as np

from subproblems.support.shapes import Edges, Indices, PerEdge


def exchanges(size: int, edges: Edges, costs: PerEdge, tree: Indices) -> PerEdge:
    """The cost of each edge's best partner.

    For an edge outside `tree`, that is the dearest tree edge on its cycle. For one inside, it is
    the cheapest edge whose cycle holds it.
    """
    parent, link, depth = _rooted(size, edges, tree)
    jumps = [parent]
    dearest = [np.append(costs, -np.inf)[link]]  # of the edges that a jump passes
    while 2 ** len(jumps) <= depth.max():
        dearest.append(np.maximum(dearest[-1], dearest[-1][jumps[-1]]))
        jumps.append(jumps[-1][jumps[-1]])
    cheapest = np.full((len(jumps), size), np.inf)  # of the cycles that take a jump
    outside = np.delete(np.arange(len(edges)), tree)
    partners = np.full(len(edges) + 1, -np.inf)

    def climb(ends: Indices, level: int, moving: np.ndarray) -> None:
        own = outside[moving]
        partners[own] = np.maximum(partners[own], dearest[level][ends[moving]])
        np.minimum.at(cheapest[level], ends[moving], costs[own])
        ends[moving] = jumps[level][ends[moving]]

    high, low = np.take_along_axis(edges[outside], np.argsort(depth[edges[outside]]), 1).T
    levels = range(len(jumps))[::-1]
    for level in levels:
        climb(low, level, depth[low] - depth[high] >= 2**level)
    for level in levels:
        apart = jumps[level][low] != jumps[level][high]
        climb(low, level, apart)
        climb(high, level, apart)
    apart = low != high
    climb(low, 0, apart)
    climb(high, 0, apart)

    for level in levels[:-1]:  # a jump is two shorter ones
        np.minimum(cheapest[level - 1], cheapest[level], out=cheapest[level - 1])
        np.minimum.at(cheapest[level - 1], jumps[level - 1], cheapest[level])
    partners[link] = cheapest[0]
    return partners[:-1]


def _rooted(size: int, edges: Edges, tree: Indices) -> tuple[Indices, Indices, Indices]:
    """Each vertex's parent, the edge to it, and its depth. The root's edge is past the last."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for edge, (tail, head) in zip(tree.tolist(), edges[tree].tolist(), strict=True):
        neighbours[tail].append((head, edge))
        neighbours[head].append((tail, edge))
    parent = [0] * size
    link = [len(edges)] * size
    depth = [0] * size
    order = [0]
    for vertex in order:
        for other, edge in neighbours[vertex]:
            if edge != link[vertex]:
                parent[other] = vertex
                link[other] = edge
                depth[other] = depth[vertex] + 1
                order.append(other)
    return np.array(parent), np.array(link), np.array(depth)
