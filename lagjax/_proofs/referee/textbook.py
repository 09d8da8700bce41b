"""Spanning forests and bridges, from the textbook."""

import numpy as np

from subproblems.support.shapes import Edges, Mask, PerEdge


def forest(size: int, edges: Edges, costs: PerEdge) -> list[int]:
    """Kruskal's algorithm. After each block, it drops the edges that would close a cycle."""
    parent = list(range(size))
    chosen: list[int] = []
    order = np.argsort(costs)
    while len(order):
        block, order = np.split(order, [4 * size])
        for edge, (tail, head) in zip(block.tolist(), edges[block].tolist(), strict=True):
            if (one := _root(parent, tail)) != (other := _root(parent, head)):
                parent[one] = other
                chosen.append(edge)
            if len(chosen) == size - 1:
                return chosen
        label = np.array([_root(parent, vertex) for vertex in range(size)])
        order = order[label[edges[order, 0]] != label[edges[order, 1]]]
    return chosen


def bridges(size: int, edges: Edges, alive: Mask) -> np.ndarray | None:
    """The edges of a search tree that no other edge's cycle covers; None if it does not span."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for edge, (tail, head) in zip(
        np.flatnonzero(alive).tolist(), edges[alive].tolist(), strict=True
    ):
        neighbours[tail].append((head, edge))
        neighbours[head].append((tail, edge))
    # Tarjan (1974): `lowest` is the least depth that a vertex's subtree has an edge back to.
    depth = {0: 0}
    lowest = {0: 0}
    path = [(0, -1, iter(neighbours[0]))]
    found = np.zeros(len(edges), bool)
    while path:
        vertex, came_by, waiting = path[-1]
        for other, edge in waiting:
            if other not in depth:
                depth[other] = lowest[other] = len(path)
                path.append((other, edge, iter(neighbours[other])))
                break
            if edge != came_by:
                lowest[vertex] = min(lowest[vertex], depth[other])
        else:
            path.pop()
            if path:
                parent = path[-1][0]
                lowest[parent] = min(lowest[parent], lowest[vertex])
                found[came_by] = lowest[vertex] == depth[vertex]
    return found if len(depth) == size else None


def components(size: int, edges: Edges) -> np.ndarray:
    """A vertex of each vertex's component."""
    parent = list(range(size))
    for tail, head in edges.tolist():
        parent[_root(parent, tail)] = _root(parent, head)
    return np.array([_root(parent, vertex) for vertex in range(size)])


def _root(parent: list[int], vertex: int) -> int:
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex
