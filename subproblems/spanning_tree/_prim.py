"""Prim's algorithm on a table of edges: O(n²), for dense graphs on a CPU."""

import jax.numpy as jnp
from jax import Array

from subproblems._xla.scalar import INDEX, get, loop, take
from subproblems._xla.traced import EdgeArray
from subproblems.spanning_tree._graph import Graph

_State = tuple[Array, Array, Array]


def prim(graph: Graph, keys: EdgeArray) -> Array:
    """A minimum spanning forest: for each vertex, the edge that joined it, or "no edge"."""
    size = graph.vertex_capacity
    no_edge = len(keys) - 1
    vertices = jnp.arange(size, dtype=INDEX)
    limits = jnp.iinfo(keys.dtype)
    # No key lies below `joined`, so a vertex in the tree is never offered a better edge. Less
    # one, it wraps round to the largest integer, so that vertex is never the nearest either.
    joined = jnp.array(limits.min, keys.dtype)

    def grow(_: Array, state: _State) -> _State:
        vertex, distance, link = state
        assert graph.table is not None
        edges = get(graph.table, vertex)
        offer = jnp.where(vertices == vertex, joined, take(keys, edges))
        link = jnp.where((offer < distance) & (offer != joined), edges, link)
        distance = jnp.minimum(offer, distance)
        rank = distance - 1
        nearest = jnp.min(jnp.where(rank == jnp.min(rank), vertices, size))
        return nearest, distance, link

    start = INDEX(0), jnp.full(size, limits.max, keys.dtype), jnp.full(size, no_edge, INDEX)
    return loop(graph.num_vertices - 1, grow, start)[-1]
