"""Separation of indegree, minimal-separator and blossom inequalities."""

import numpy as np

from subproblems.host_trees import component_labels
from subproblems.scip.rows import VIOLATION, Row
from subproblems.support import sparse
from subproblems.support.clock import Budget
from subproblems.support.shapes import Edges, PerEdge, PerVertex

_MOST_SEPARATORS = 30
_MOST_FLOWS = 10
_LARGEST_EXACT_BLOSSOM = 80  # vertices in a fractional component
_UNIT = 10**6


def indegree(edges: Edges, covered: PerVertex, guide: PerVertex) -> list[Row]:
    """Σ (1 − indegree(v)) · y_v ≤ 1 holds for any orientation. It is most violated when each edge
    points to its less covered end. `guide` breaks the ties."""
    rank = np.argsort(np.lexsort((guide, covered)))
    heads = np.where(rank[edges[:, 0]] < rank[edges[:, 1]], edges[:, 0], edges[:, 1])
    coefficients = 1 - np.bincount(heads, minlength=len(covered))
    used = np.flatnonzero(coefficients)
    row = Row(tuple((len(edges) + used).tolist()), 1, tuple(coefficients[used].tolist()))
    return [row] if coefficients @ covered > 1 + VIOLATION else []


def separators(edges: Edges, covered: PerVertex, merit: PerVertex, exact: bool) -> list[Row]:
    """y_a + y_b − y(S) ≤ 1, where S separates a from b.

    a is the best vertex by cover and `merit`, and b the best of another part of the support. With
    `exact`, minimum cuts find S where the support's parts alone do not.
    """
    order = np.lexsort((-merit, -np.round(covered, 6)))
    rows = []
    first = int(order[0])
    for threshold in (VIOLATION, 0.3, 0.6):
        labels = component_labels(len(covered), edges[(covered[edges] > threshold).all(axis=1)])
        leaders = order[np.sort(np.unique(labels[order], return_index=True)[1])][1:]
        leaders = leaders[covered[leaders] + covered[first] > 1 + VIOLATION][:_MOST_SEPARATORS]
        for other in leaders.tolist():
            rows += _separator_row(
                edges, covered, first, other, _rim(edges, labels == labels[other])
            )
        if rows or np.all((covered < VIOLATION) | (covered > 1 - VIOLATION)):
            return rows
    for other in leaders[: _MOST_FLOWS * exact].tolist():
        rows += _separator_row(
            edges, covered, first, other, _minimum_cut(edges, covered, first, other)
        )
    return rows


def _rim(edges: Edges, inside: np.ndarray) -> np.ndarray:
    """The vertices outside a set that are next to it."""
    near = np.zeros(len(inside), bool)
    near[edges[inside[edges[:, ::-1]]]] = True
    return near & ~inside


def _separator_row(
    edges: Edges, covered: PerVertex, one: int, other: int, cut: np.ndarray
) -> list[Row]:
    """A vertex of a minimal separator has neighbours on both sides (Fischetti et al., 2017)."""
    if cut[one] or cut[other]:
        return []
    labels = component_labels(len(covered), edges[~cut[edges].any(axis=1)])
    if labels[one] == labels[other]:
        return []
    cut = _rim(edges, labels == labels[one])
    labels = component_labels(len(covered), edges[~cut[edges].any(axis=1)])
    members = np.flatnonzero(_rim(edges, labels == labels[other]))
    indices = len(edges) + np.append([one, other], members)
    violated = covered[one] + covered[other] - covered[members].sum() > 1 + VIOLATION
    if not violated:
        return []
    signs = (1, 1) + (-1,) * len(members)
    return [Row(tuple(indices.tolist()), 1, signs)]


def _minimum_cut(edges: Edges, covered: PerVertex, one: int, other: int) -> np.ndarray:
    """The cheapest separator. Vertex v is an arc from v to n + v."""
    size = len(covered)
    arcs = np.vstack([edges, edges[:, ::-1]])
    vertices = np.arange(size)
    capacities = np.append(np.rint(_UNIT * covered), np.full(len(arcs), 2 * _UNIT)).astype(np.int32)
    ends = np.append(vertices, arcs[:, 0] + size), np.append(vertices + size, arcs[:, 1])
    network = sparse.csr_array((capacities, np.array(ends, np.int32)), shape=(2 * size, 2 * size))
    residual = network - sparse.csgraph.maximum_flow(network, one + size, other).flow > 0
    reached = np.zeros(2 * size, bool)
    reached[sparse.csgraph.breadth_first_order(residual, one + size, True, False)] = True
    return reached[:size] & ~reached[size:] & (vertices != one)


def blossoms(edges: Edges, chosen: PerEdge, covered: PerVertex, budget: Budget) -> list[Row]:
    """x(E(H)) ≤ (|H| − 1) / 2 for odd H: each fractional component, and else its minimum odd cuts
    (Padberg and Rao, 1982)."""
    fractional = np.flatnonzero((chosen > VIOLATION) & (chosen < 1 - VIOLATION))
    labels = component_labels(len(covered), edges[fractional])
    rows = []
    sizes = np.bincount(labels)
    own = labels[edges[fractional, 0]]
    for label in np.flatnonzero(np.bincount(own, minlength=len(sizes)) >= np.maximum(sizes, 3)):
        if not budget.left:
            break
        found = _blossom_row(edges, chosen, np.flatnonzero(labels == label).tolist(), len(covered))
        if not found and sizes[label] <= _LARGEST_EXACT_BLOSSOM:
            for handle in _odd_sides(edges, chosen, covered, fractional[own == label]):
                found += _blossom_row(edges, chosen, handle, len(covered))
        rows += found
    return rows


def _odd_sides(
    edges: Edges, chosen: PerEdge, covered: PerVertex, part: np.ndarray
) -> list[list[int]]:
    import networkx as nx

    graph = nx.Graph()
    capacities = np.rint(_UNIT * chosen[part]).astype(int).tolist()
    graph.add_weighted_edges_from(zip(*edges[part].T.tolist(), capacities, strict=True), "capacity")
    slacks = [(vertex, -1, max(round(_UNIT * (1 - covered[vertex])), 0)) for vertex in graph]
    graph.add_weighted_edges_from(slacks, "capacity")
    tree = nx.gomory_hu_tree(graph)
    below = nx.bfs_tree(tree, -1)
    return [[v, *nx.descendants(below, v)] for u, v in below.edges if tree[u][v]["weight"] < _UNIT]


def _blossom_row(edges: Edges, chosen: PerEdge, handle: list[int], size: int) -> list[Row]:
    inside = np.zeros(size, bool)
    inside[handle] = True
    row = Row(tuple(np.flatnonzero(inside[edges].all(axis=1)).tolist()), len(handle) // 2)
    return [row] if row.violation(chosen) > VIOLATION else []
