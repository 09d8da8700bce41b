"""Find spanning trees in NumPy, for certification. Costs are compared, and never rounded."""

from dataclasses import dataclass

import numpy as np

from subproblems.support import sparse
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge


@dataclass(frozen=True)
class HostTreeSettings:
    """The spanning trees on the host have these tuned numbers."""

    # A dense graph is first solved on this many of its cheapest edges for each vertex.
    filter_edges_per_vertex: int = 8
    # With fewer edges and vertices, a loop in Python beats a call to SciPy.
    small_size: int = 1000


_SETTINGS = HostTreeSettings()


def component_labels(num_vertices: int, edges: Edges) -> np.ndarray:
    """Return each vertex's component, numbered in the order of their first vertices."""
    if len(edges) + num_vertices < _SETTINGS.small_size:
        top = _join(num_vertices, edges)[1]
        for vertex, parent in enumerate(top):
            top[vertex] = top[parent]
        roots = np.array(top)
        return (np.cumsum(roots == np.arange(num_vertices)) - 1)[roots]
    adjacency = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(num_vertices,) * 2)
    return sparse.csgraph.connected_components(adjacency, directed=False)[1]


def is_connected(num_vertices: int, edges: Edges) -> bool:
    """Tell whether the edges join all the vertices."""
    if len(edges) + num_vertices < _SETTINGS.small_size:
        return len(_join(num_vertices, edges)[0]) >= num_vertices - 1
    return not component_labels(num_vertices, edges).any()


def is_spanning_tree(num_vertices: int, edges: Edges) -> bool:
    return len(edges) == num_vertices - 1 and is_connected(num_vertices, edges)


def first_cycle(num_vertices: int, edges: Edges) -> list[int]:
    """Return the indices of the edges of some cycle, or none for a forest."""
    forest = spanning_forest(num_vertices, edges, np.zeros(len(edges)))
    if len(forest) == len(edges):
        return []
    cycle = np.append(forest, np.setdiff1d(np.arange(len(edges)), forest)[0])
    return np.sort(cycle[~bridges(num_vertices, edges[cycle])]).tolist()


def bridges(num_vertices: int, edges: Edges) -> Mask:
    """Mark the edges of a simple graph that lie on no cycle."""
    import rustworkx

    graph: rustworkx.PyGraph[None, None] = rustworkx.PyGraph()
    graph.add_nodes_from([None] * num_vertices)
    graph.extend_from_edge_list(list(zip(*edges.T.tolist(), strict=True)))
    ends = np.array(list(rustworkx.bridges(graph)), int).reshape(-1, 2)
    return np.isin(np.sort(edges) @ (num_vertices, 1), np.sort(ends) @ (num_vertices, 1))


def spanning_forest(num_vertices: int, edges: Edges, costs: PerEdge) -> np.ndarray:
    """Return the indices of a minimum spanning forest, cheapest first."""
    kept = np.arange(len(costs))
    quota = _SETTINGS.filter_edges_per_vertex * num_vertices
    if len(costs) > 2 * quota:
        # A dear edge inside a component of the cheap ones is the heaviest of a cycle.
        cheap = np.argpartition(costs, quota)[:quota]
        labels = component_labels(num_vertices, edges[cheap])
        kept = np.append(cheap, np.flatnonzero(labels[edges[:, 0]] != labels[edges[:, 1]]))
    order = kept[np.argsort(costs[kept], kind="stable")]
    if len(order) < _SETTINGS.small_size:
        return order[_join(num_vertices, edges[order])[0]]
    # SciPy takes a zero for no edge and adds up parallel edges: give it ranks, one per pair.
    tails, heads = edges[order].T
    low = np.minimum(tails, heads)
    high = np.maximum(tails, heads)
    _, ranks = np.unique(low * num_vertices + high, return_index=True)
    places = np.array([low[ranks], high[ranks]], np.int32)  # Older SciPy takes no other type.
    matrix = sparse.coo_array((ranks + 1.0, places), shape=(num_vertices,) * 2)
    return order[np.sort(sparse.csgraph.minimum_spanning_tree(matrix).data).astype(int) - 1]


def _join(num_vertices: int, edges: Edges) -> tuple[list[int], list[int]]:
    """Run union–find over the edges, in their order.

    Return the edges that join two components, and each vertex's parent, an earlier vertex.
    """
    top = list(range(num_vertices))
    joining = []
    for index, (one, other) in enumerate(zip(*edges.T.tolist(), strict=True)):
        while (parent := top[one]) != one:
            top[one] = top[parent]
            one = parent
        while (parent := top[other]) != other:
            top[other] = top[parent]
            other = parent
        if one != other:
            if one < other:
                top[other] = one
            else:
                top[one] = other
            joining.append(index)
            if len(joining) == num_vertices - 1:
                break
    return joining, top


def entry_costs(num_vertices: int, edges: Edges, costs: PerEdge, tree: Indices) -> np.ndarray:
    """Return what forcing each edge adds to the minimum `tree`, which lists its cheapest first.

    That is its cost less the heaviest edge on the tree path between its ends. With the vertices
    in the order Kruskal's algorithm joins them, that edge is the maximum over a range.
    """
    position, joints = _kruskal_order(num_vertices, edges[tree], costs[tree])
    maxima = np.tile(joints, (num_vertices.bit_length(), 1))
    for level in range(1, len(maxima)):
        half = 1 << (level - 1)
        maxima[level, :-half] = np.maximum(maxima[level - 1, :-half], maxima[level - 1, half:])
    one = position[edges[:, 0]]
    other = position[edges[:, 1]]
    first = np.minimum(one, other)
    last = np.maximum(one, other)
    levels = np.frexp(last - first)[1] - 1
    return costs - np.maximum(maxima[levels, first], maxima[levels, last - (1 << levels)])


def _kruskal_order(
    num_vertices: int, edges: Edges, costs: PerEdge
) -> tuple[np.ndarray, np.ndarray]:
    """Return each vertex's position in Kruskal's order, and the cost that joins it to the next."""
    chains = [[vertex] for vertex in range(num_vertices)]
    joint = np.full(num_vertices, -np.inf)
    for (tail, head), cost in zip(edges.tolist(), costs.tolist(), strict=True):
        short, long = sorted((chains[tail], chains[head]), key=len)
        joint[long[-1]] = cost
        long.extend(short)
        for vertex in short:
            chains[vertex] = long
    return np.argsort(chains[0]), joint[chains[0]]


def exit_costs(num_vertices: int, edges: Edges, costs: PerEdge, tree: Indices) -> np.ndarray:
    """Return what forbidding each edge of the minimum `tree` adds, or infinity for a bridge.

    Its replacement is the cheapest other edge whose cycle covers it, and those all lie in the
    minimum spanning forest of the other edges.
    """
    others = np.flatnonzero(~np.isin(np.arange(len(costs)), tree, kind="table") & (costs < np.inf))
    others = others[spanning_forest(num_vertices, edges[others], costs[others])]
    parent, depth = _rooted(num_vertices, edges[tree])
    top = list(range(num_vertices))
    replacement = np.full(num_vertices, np.inf)

    def uncovered(vertex: int) -> int:
        while top[vertex] != vertex:
            top[vertex] = top[top[vertex]]
            vertex = top[vertex]
        return vertex

    for (tail, head), cost in zip(edges[others].tolist(), costs[others].tolist(), strict=True):
        while (tail := uncovered(tail)) != (head := uncovered(head)):
            lower = tail if depth[tail] > depth[head] else head
            replacement[lower] = cost
            top[lower] = parent[lower]
    tails, heads = edges[tree].T
    return replacement[np.where(np.array(parent)[tails] == heads, tails, heads)] - costs[tree]


def _rooted(num_vertices: int, edges: Edges) -> tuple[list[int], list[int]]:
    """Return each vertex's parent and depth, where each tree hangs from its first vertex."""
    neighbours: list[list[int]] = [[] for _ in range(num_vertices)]
    for tail, head in edges.tolist():
        neighbours[tail].append(head)
        neighbours[head].append(tail)
    parent = [-1] * num_vertices
    depth = [0] * num_vertices
    for root in range(num_vertices):
        reached = [] if depth[root] else [root]
        for vertex in reached:
            for child in neighbours[vertex]:
                if child != parent[vertex]:
                    parent[child] = vertex
                    depth[child] = depth[vertex] + 1
                    reached.append(child)
    return parent, depth


class Partition:
    """A partition keeps the components of a growing forest, by union–find."""

    def __init__(self, size: int) -> None:
        self._parents = list(range(size))

    def root(self, vertex: int) -> int:
        """Return the vertex that stands for this one's part, and halve the path to it."""
        parents = self._parents
        while (parent := parents[vertex]) != vertex:
            parents[vertex] = vertex = parents[parent]
        return vertex

    def join(self, one: int, other: int) -> int:
        """Join the components of two roots, and return the root that stays."""
        self._parents[one] = other
        return other
