"""Spanning trees in NumPy, for certification. They compare costs and never round them."""

import numpy as np
from scipy.sparse import coo_array, csgraph

_FILTER_EDGES_PER_VERTEX = 8


def component_labels(num_vertices: int, edges: np.ndarray) -> np.ndarray:
    """The connected component of each vertex."""
    adjacency = coo_array((np.ones(len(edges)), edges.T), shape=(num_vertices,) * 2)
    return csgraph.connected_components(adjacency, directed=False)[1]


def spanning_forest(num_vertices: int, edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The indices of a minimum spanning forest, cheapest first."""
    kept = np.arange(len(costs))
    quota = _FILTER_EDGES_PER_VERTEX * num_vertices
    if len(costs) > 2 * quota:
        # A dear edge inside a component of the cheap ones is the heaviest of a cycle.
        cheap = np.argpartition(costs, quota)[:quota]
        labels = component_labels(num_vertices, edges[cheap])
        kept = np.append(cheap, np.flatnonzero(labels[edges[:, 0]] != labels[edges[:, 1]]))
    order = kept[np.argsort(costs[kept], kind="stable")]
    # SciPy takes a zero for no edge and adds up parallel edges: give it ranks, one per pair.
    tails, heads = edges[order].T
    low, high = np.minimum(tails, heads), np.maximum(tails, heads)
    _, ranks = np.unique(low * num_vertices + high, return_index=True)
    matrix = coo_array((ranks + 1.0, (low[ranks], high[ranks])), shape=(num_vertices,) * 2)
    return order[np.sort(csgraph.minimum_spanning_tree(matrix).data).astype(int) - 1]


def entry_costs(
    num_vertices: int, edges: np.ndarray, costs: np.ndarray, tree: np.ndarray
) -> np.ndarray:
    """What forcing each edge adds to the minimum spanning `tree`, given cheapest first.

    That is its cost less the heaviest edge on the tree path between its ends. With the vertices
    in the order Kruskal's algorithm joins them, that edge is the maximum over a range.
    """
    position, joints = _kruskal_order(num_vertices, edges[tree], costs[tree])
    maxima = np.tile(joints, (num_vertices.bit_length(), 1))
    for level in range(1, len(maxima)):
        half = 1 << (level - 1)
        maxima[level, :-half] = np.maximum(maxima[level - 1, :-half], maxima[level - 1, half:])
    one, other = position[edges[:, 0]], position[edges[:, 1]]
    first, last = np.minimum(one, other), np.maximum(one, other)
    levels = np.frexp(last - first)[1] - 1
    return costs - np.maximum(maxima[levels, first], maxima[levels, last - (1 << levels)])


def _kruskal_order(
    num_vertices: int, edges: np.ndarray, costs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each vertex's position, and the cost that joins each position to the next."""
    chains = [[vertex] for vertex in range(num_vertices)]
    joint = np.full(num_vertices, -np.inf)
    for (tail, head), cost in zip(edges.tolist(), costs.tolist(), strict=True):
        short, long = sorted((chains[tail], chains[head]), key=len)
        joint[long[-1]] = cost
        long.extend(short)
        for vertex in short:
            chains[vertex] = long
    return np.argsort(chains[0]), joint[chains[0]]


def forced_tree_weights(num_vertices: int, edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Row e: the n−1 weights of the cheapest tree through edge e under row e of `costs`.

    Prim's algorithm from both ends of e, for all rows at once. The graph is simple and connected.
    """
    rows = np.arange(len(edges))
    table = np.full((num_vertices, num_vertices), len(edges))
    table[edges[:, 0], edges[:, 1]] = table[edges[:, 1], edges[:, 0]] = rows
    padded = np.column_stack([costs, np.full(len(edges), np.inf)]).ravel()
    starts = rows[:, None] * (len(edges) + 1)
    distance = padded[starts + table[edges[:, 0]]]
    joined = np.zeros(distance.shape, bool)
    joined[rows, edges[:, 0]] = True
    vertex, weights = edges[:, 1], [np.diagonal(costs)]
    for _ in range(num_vertices - 2):
        joined[rows, vertex] = True
        distance = np.where(joined, np.inf, np.minimum(distance, padded[starts + table[vertex]]))
        vertex = distance.argmin(axis=1)
        weights.append(distance[rows, vertex])
    return np.column_stack(weights)
