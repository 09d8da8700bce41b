"""Find many spanning trees of small simple graphs in NumPy, by one run of Prim's algorithm.

They compare costs and never round them, so they serve for certification.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subproblems.host_trees import spanning_forest
from subproblems.support.ragged import padded_lines
from subproblems.support.shapes import Edges, Mask, Matrix


@dataclass(frozen=True)
class StackedTreeSettings:
    """The tuned numbers here choose an algorithm for a stack of trees."""

    # Prim's algorithm on the stack needs this many trees to pay.
    least_trees: int = 4
    # It beats Kruskal's up to this many pairs of vertices for each edge.
    pairs_per_edge: int = 40


_SETTINGS = StackedTreeSettings()
MOST_VERTICES = 128  # This limits graphs that each bring their own table of edges.


def edge_tables(num_vertices: int, ends: np.ndarray) -> np.ndarray:
    """Return, for each of k graphs (k × m × 2), the edge between each two vertices, or else m.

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


def tree_weights(vertices: Sequence[int], edges: Sequence[Edges], costs: Matrix) -> Matrix:
    """Return the weights of the cheapest tree under each line of `costs`, padded with zeros.

    There is one graph for all the lines, or one for each. A line's entries past its graph's edges
    are ignored. A graph that is not connected gets an infinite weight.
    """
    size = max(vertices)
    counts = np.broadcast_to(np.array(vertices) - 1, len(costs))
    if (tables := _tables_for_prim(size, edges, costs)) is not None:
        return np.where(np.arange(size - 1) < counts[:, None], _prim(tables, costs), 0)
    weights = np.where(np.arange(size - 1) < counts[:, None], np.inf, 0)
    for place, line in enumerate(costs):
        ends = edges[place % len(edges)]
        forest = spanning_forest(int(counts[place]) + 1, ends, line[: len(ends)])
        weights[place, : len(forest)] = line[forest]
    return weights


def _tables_for_prim(size: int, edges: Sequence[Edges], costs: Matrix) -> np.ndarray | None:
    """Return the graphs' tables, or None where Kruskal's algorithm is needed or is faster.

    Prim's algorithm shares its n steps between the lines, so it suits many lines of dense graphs.
    """
    is_few = len(costs) < max(size // 8, _SETTINGS.least_trees)
    is_large = len(edges) > 1 and size > MOST_VERTICES
    if is_few or is_large or size**2 > _SETTINGS.pairs_per_edge * costs.shape[1]:
        return None
    tables = edge_tables(size, padded_lines(edges, 0, costs.shape[1]))
    is_simple = np.count_nonzero(tables != costs.shape[1]) == 2 * sum(map(len, edges))
    return tables if is_simple else None


def _prim(tables: np.ndarray, costs: Matrix) -> Matrix:
    """Run Prim's algorithm on every line of costs at once, and return the trees' edge costs."""
    size = tables.shape[1]
    lines = np.arange(len(costs))
    neighbours, firsts = _by_line(tables, len(costs))
    starts = lines[:, None] * (costs.shape[1] + 1)
    flat = np.column_stack([costs, np.full(len(costs), np.inf)]).ravel()
    distance = np.full((len(costs), size), np.inf)
    barred = np.full(distance.shape, -np.inf)  # This becomes infinite once a vertex has joined.
    vertex = np.zeros(len(costs), int)
    weights = np.empty((len(costs), size - 1))
    for step in range(size - 1):
        barred[lines, vertex] = np.inf
        offers = flat.take(starts + neighbours.take(firsts + vertex, axis=0))
        distance = np.maximum(np.minimum(distance, offers), barred)
        vertex = distance.argmin(axis=1)
        weights[:, step] = distance[lines, vertex]
    return weights


def forced_tree_weights(
    num_vertices: int,
    edges: np.ndarray,
    costs: Matrix,
    through: Matrix,
    fixings: tuple[Mask, Mask] | None = None,
) -> np.ndarray:
    """Return the weights of the cheapest tree through each line's `through` edges.

    `edges` is m × 2, or k × m × 2 for graphs with an equal run of the lines. `fixings` are
    the edges forced and forbidden in all. A line with no such tree holds +∞, and one with a
    cost that is NaN or −∞ holds −∞.
    """
    lines = np.arange(len(costs))
    size = costs.shape[1]
    tables = edge_tables(num_vertices, edges.reshape(-1, size, 2))
    neighbours, firsts = _by_line(tables, len(costs))
    forced, forbidden = fixings or np.zeros((2, size), bool)
    keys = np.column_stack([np.where(forced, -np.inf, costs), np.full(len(costs), np.inf)])
    keys[lines[:, None], through] = -np.inf
    forced_counts = np.sum(keys == -np.inf, axis=1)
    keys[:, :-1][:, forbidden] = np.inf
    starts = lines[:, None] * (size + 1)
    flat = keys.ravel()
    distance = np.full((len(costs), num_vertices), np.inf)
    barred = np.full(distance.shape, -np.inf)
    link = np.zeros(distance.shape, neighbours.dtype)
    vertex = np.zeros(len(costs), int)
    chosen = []
    ranks = []
    for _ in range(num_vertices - 1):
        barred[lines, vertex] = np.inf
        offered = neighbours.take(firsts + vertex, axis=0)
        offers = flat.take(starts + offered)
        link ^= (link ^ offered) * (offers < distance)  # This is twice as fast as `where`.
        distance = np.maximum(np.minimum(distance, offers), barred)
        vertex = distance.argmin(axis=1)
        chosen.append(link[lines, vertex])
        ranks.append(distance[lines, vertex])
    order = np.column_stack(ranks)
    possible = (order < np.inf).all(axis=1) & (np.sum(order == -np.inf, axis=1) == forced_counts)
    weights = costs[lines[:, None], np.minimum(np.column_stack(chosen), size - 1)]
    weights = np.where(possible[:, None], weights, np.inf)
    return np.where(costs.min(axis=1, keepdims=True) > -np.inf, weights, -np.inf)


def _by_line(tables: np.ndarray, lines: int) -> tuple[Matrix, np.ndarray]:
    """Return the tables one below the other, and where the table of each line of costs begins."""
    count, size, _ = tables.shape
    return tables.reshape(-1, size), (size * np.arange(count)).repeat(lines // count)
