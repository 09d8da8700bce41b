"""The degrees of a tree's vertices."""

import jax.numpy as jnp
from jax import Array

from subproblems._xla.scalar import by_platform, get, loop, put, take
from subproblems._xla.traced import EdgeArray, Scalar, VertexArray
from subproblems.spanning_tree._graph import Graph
from subproblems.spanning_tree._minimum import Tree


def add_degrees(totals: VertexArray, graph: Graph, tree: Tree) -> Array:
    """Add each vertex's degree in a tree.

    Args:
        totals: a number for each vertex, padding included.
        graph: from `build_graph`.
        tree: from `minimum_spanning_tree`.

    Returns:
        The sums.

    >>> from subproblems.spanning_tree import build_graph, minimum_spanning_tree
    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> tree = minimum_spanning_tree(graph, jnp.array([1.0, 2, 4]))
    >>> add_degrees(jnp.zeros(3), graph, tree).tolist()
    [1.0, 2.0, 1.0]
    """
    return by_platform(_add_degrees, totals, graph.tails, graph.heads, tree.indices)


def _add_degrees(
    totals: VertexArray, tails: EdgeArray, heads: EdgeArray, indices: Array, *, serial: bool
) -> Array:
    no_edge = len(tails) - 1
    if not serial:
        real = (indices < no_edge).astype(totals.dtype)
        return totals.at[take(tails, indices)].add(real).at[take(heads, indices)].add(real)

    def add(place: Scalar, sums: Array) -> Array:
        edge = get(indices, place)
        for end in (get(tails, edge), get(heads, edge)):
            sums = put(sums, end, get(sums, end) + jnp.asarray(edge < no_edge, sums.dtype))
        return sums

    return loop(len(indices), add, totals)
