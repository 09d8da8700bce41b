"""Spanning forests and bridges, from the textbook."""

import numpy as np

from subproblems.support.shapes import Edges, Mask, PerEdge


def forest(size: int, edges: Edges, costs: PerEdge) -> list[int]:
    """Kruskal's algorithm. After each block, it drops the edges that would close a cycle."""
    parent = list(range(size))

    def root(vertex: int) -> int:
        while parent[vertex] != vertex:
            parent[vertex] = parent[parent[vertex]]
            vertex = parent[vertex]
        return vertex

    chosen: list[int] = []
    order = np.argsort(costs)
    while len(order):
        block, order = np.split(order, [4 * size])
        for edge, (tail, head) in zip(block.tolist(), edges[block].tolist(), strict=True):
            if (one := root(tail)) != (other := root(head)):
                parent[one] = other
                chosen.append(edge)
            if len(chosen) == size - 1:
                return chosen
        label = np.array([root(vertex) for vertex in range(size)])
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
    path = {0: 0}
    queue = [0]
    in_tree = 0  # the tree edges from the root to each vertex, as bits
    covered = 0
    for vertex in queue:
        for other, edge in neighbours[vertex]:
            if other not in path:
                path[other] = path[vertex] | 1 << edge
                in_tree = in_tree | 1 << edge
                queue.append(other)
            elif not in_tree >> edge & 1:
                covered |= path[vertex] ^ path[other]
    bits = in_tree & ~covered
    return np.array([bits >> e & 1 for e in range(len(edges))], bool) if len(path) == size else None
