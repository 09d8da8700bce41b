"""The order in which `_elimination` takes a graph's vertices."""

from functools import lru_cache

import numpy as np

from subproblems._xla.traced import leaf
from subproblems.spanning_tree._graph import Graph, Order


def elimination_order(graph: Graph) -> Order:
    """Least degree first, as for a sparse Cholesky factor (Tinney and Walker, 1967)."""
    table = np.asarray(graph.table, np.uint32).tobytes()
    return _order(table, graph.vertex_capacity, int(graph.num_vertices), len(graph.tails) - 1)


@lru_cache(maxsize=16)  # the members of a batch often share their graph
def _order(entries: bytes, capacity: int, num_vertices: int, no_edge: int) -> Order:
    size = capacity + capacity % 2
    table = np.frombuffer(entries, np.uint32).reshape(capacity, capacity)
    table = np.pad(table, (0, size - capacity), constant_values=no_edge)
    used = num_vertices + num_vertices % 2
    joined = table[:used, :used] != no_edge
    left = np.ones(used, bool)
    vertices = np.arange(size)
    reached = np.zeros((size // 2, size), bool)
    for place in reversed(range(used)):
        near = reached[place // 2, :used]
        # The second of two pivots shares the first one's pass over the neighbours of both.
        degrees = np.count_nonzero((joined | near) & left, axis=1) - near
        vertices[place] = pivot = np.where(left, degrees, size).argmin()
        left[pivot] = False
        star = joined[pivot] & left
        joined |= star[:, None] & star
        np.fill_diagonal(joined, False)
        near[:] = (near | star) & left
    reached = reached[:, vertices]
    high, low = np.tril_indices(size, -1)
    neighbours = np.argsort(~reached, axis=1, kind="stable").astype(np.uint32)
    return Order(
        leaf(table[vertices[high], vertices[low]]), leaf(neighbours), reached.sum(1, np.uint32)
    )
