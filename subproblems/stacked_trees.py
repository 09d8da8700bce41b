"""Many spanning trees of small simple graphs in NumPy, by one run of Prim's algorithm for all.

They compare costs and never round them, so they serve for certification.
"""

from collections.abc import Sequence

import numpy as np

from subproblems.host_trees import spanning_forest
from subproblems.support.ragged import padded_rows, unpadded
from subproblems.support.shapes import Edges, Mask, Matrix, PerEdge, Vector

MOST_VERTICES = 128  # for graphs that each bring their own table of edges
_PAIRS_PER_EDGE = 40  # up to which Prim beats Kruskal on a stack


def edge_tables(num_vertices: int, ends: np.ndarray) -> np.ndarray:
    """For each of k graphs (k × m × 2), the edge between each two vertices, or else m.

    Loops at vertex 0 are padding.
    """
    count, size, _ = ends.shape
    tables = np.full((count, num_vertices**2), size, np.uint32)
    graphs = np.arange(count)[:, None]
    tails = ends[:, :, 0].astype(np.intp)
    heads = ends[:, :, 1].astype(np.intp)
    tables[graphs, tails * num_vertices + heads] = np.arange(size)
    tables[graphs, heads * num_vertices + tails] = np.arange(size)
    tables[:, 0] = size
    return tables.reshape(count, num_vertices, num_vertices)


def tree_weights(num_vertices: int, edges: Edges, costs: Matrix) -> Matrix:
    """For each row of `costs`, the n−1 weights of its cheapest tree. The graph is connected."""
    # Prim's algorithm shares its n steps between the rows, and Kruskal's suits few or sparse ones.
    if num_vertices**2 > _PAIRS_PER_EDGE * len(edges) or len(costs) < num_vertices // 8:
        return np.array([row[spanning_forest(num_vertices, edges, row)] for row in costs])
    return _prim(edge_tables(num_vertices, edges[None]), costs)


def own_tree_weights(
    sizes: Sequence[int], edges: Sequence[Edges], costs: Sequence[PerEdge]
) -> list[Vector]:
    """The weights of each graph's cheapest tree, in order. They end in infinity if it has none."""
    tables = edge_tables(max(sizes), padded_rows(edges, 0))
    weights = np.sort(_prim(tables, padded_rows(costs, np.inf)), axis=1)
    return unpadded(weights, [size - 1 for size in sizes])


def _prim(tables: np.ndarray, costs: Matrix) -> Matrix:
    size = tables.shape[1]
    rows = np.arange(len(costs))
    neighbours, firsts = _by_row(tables, len(costs))
    starts = rows[:, None] * (costs.shape[1] + 1)
    flat = np.column_stack([costs, np.full(len(costs), np.inf)]).ravel()
    distance = np.full((len(costs), size), np.inf)
    barred = np.full(distance.shape, -np.inf)  # infinite once a vertex has joined
    vertex = np.zeros(len(costs), int)
    weights = np.empty((len(costs), size - 1))
    for step in range(size - 1):
        barred[rows, vertex] = np.inf
        offers = flat.take(starts + neighbours.take(firsts + vertex, axis=0))
        distance = np.maximum(np.minimum(distance, offers), barred)
        vertex = distance.argmin(axis=1)
        weights[:, step] = distance[rows, vertex]
    return weights


def forced_tree_weights(
    num_vertices: int,
    edges: np.ndarray,
    costs: Matrix,
    own: Matrix,
    fixings: tuple[Mask, Mask] | None = None,
) -> np.ndarray:
    """For each row of `costs`, the n−1 weights of its cheapest tree through its row of `own` edges.

    `edges` is m × 2, or k × m × 2 for graphs that each have an equal run of the rows. `fixings` are
    masks of the edges forced and forbidden in all. A row with no such tree holds +∞, and one with a
    cost that is NaN or −∞ holds −∞.
    """
    rows = np.arange(len(costs))
    size = costs.shape[1]
    tables = edge_tables(num_vertices, edges.reshape(-1, size, 2))
    neighbours, firsts = _by_row(tables, len(costs))
    forced, forbidden = fixings or np.zeros((2, size), bool)
    keys = np.column_stack([np.where(forced, -np.inf, costs), np.full(len(costs), np.inf)])
    keys[rows[:, None], own] = -np.inf
    wanted = np.sum(keys == -np.inf, axis=1)
    keys[:, :-1][:, forbidden] = np.inf
    starts = rows[:, None] * (size + 1)
    flat = keys.ravel()
    distance = np.full((len(costs), num_vertices), np.inf)
    barred = np.full(distance.shape, -np.inf)
    link = np.zeros(distance.shape, neighbours.dtype)
    vertex = np.zeros(len(costs), int)
    chosen = []
    ranks = []
    for _ in range(num_vertices - 1):
        barred[rows, vertex] = np.inf
        offered = neighbours.take(firsts + vertex, axis=0)
        offers = flat.take(starts + offered)
        link ^= (link ^ offered) * (offers < distance)  # twice as fast as `where`
        distance = np.maximum(np.minimum(distance, offers), barred)
        vertex = distance.argmin(axis=1)
        chosen.append(link[rows, vertex])
        ranks.append(distance[rows, vertex])
    order = np.column_stack(ranks)
    possible = (order < np.inf).all(axis=1) & (np.sum(order == -np.inf, axis=1) == wanted)
    weights = costs[rows[:, None], np.minimum(np.column_stack(chosen), size - 1)]
    weights = np.where(possible[:, None], weights, np.inf)
    return np.where(costs.min(axis=1, keepdims=True) > -np.inf, weights, -np.inf)


def _by_row(tables: np.ndarray, rows: int) -> tuple[Matrix, np.ndarray]:
    """The tables one below the other, and for each row of costs the line where its own begins."""
    count, size, _ = tables.shape
    return tables.reshape(-1, size), (size * np.arange(count)).repeat(rows // count)
