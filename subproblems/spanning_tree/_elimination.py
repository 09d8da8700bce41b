"""The costs of many minimum spanning trees of one small graph, by min-max elimination.

Eliminating vertex k pays for its cheapest edge and replaces each w(i, j) by
min(w(i, j), max(w(i, k), w(j, k))), which keeps all bottleneck distances among the rest. That is
n³/6 steps against Prim's n², but the same steps for every tree, so they fill the vector lanes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from subproblems._scalar import INDEX, get, loop, one_kernel, put, take
from subproblems.spanning_tree._graph import Graph

_CACHE_BYTES = 400_000
_FEWEST_LANES = 128


def tree_weights(graph: Graph, costs: Array, forbidden: Array) -> Array:
    """For each column of `costs` (edges × trees), the weights in its minimum spanning tree.

    The result has a row per vertex; row 0 and those of padding vertices are zero. Infinite
    costs pass through. For the CPU only.
    """
    edges, trees = costs.shape
    triangle_bytes = graph.vertex_capacity**2 // 2 * trees * costs.itemsize
    blocks = max(1, min(triangle_bytes // _CACHE_BYTES, trees // _FEWEST_LANES))
    columns = jnp.pad(costs, ((0, 0), (0, -trees % blocks))).reshape(edges, blocks, -1)
    weights = jax.vmap(one_kernel(_eliminate), (None, None, 1), 1)(graph, forbidden, columns)
    return weights.reshape(graph.vertex_capacity, -1)[:, :trees]


def _eliminate(graph: Graph, forbidden: Array, costs: Array) -> Array:
    size, lanes = graph.vertex_capacity, costs.shape[1]
    high, low = (jnp.asarray(side, INDEX) for side in np.tril_indices(size, -1))
    absent = jnp.full(lanes, jnp.inf, costs.dtype)
    pair_edges = take(graph.table.reshape(-1), high * size + low)
    pair_edges = jnp.where(take(jnp.append(forbidden, True), pair_edges), len(costs), pair_edges)

    def load(pair: Array, triangle: Array) -> Array:
        edge = get(pair_edges, pair)
        return put(triangle, pair, jnp.where(edge < len(costs), get(costs, edge), absent))

    def eliminate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        triangle, weights = state
        vertex = graph.num_vertices - 1 - step
        first = vertex * (vertex - 1) // 2
        star = lax.dynamic_slice_in_dim(triangle, first, size - 1, allow_negative_indices=False)

        def relax(pair: Array, rest: Array) -> Array:
            detour = _larger(get(star, get(high, pair)), get(star, get(low, pair)))
            return put(rest, pair, _smaller(detour, get(rest, pair)))

        cheapest = loop(vertex, lambda end, least: _smaller(get(star, end), least), absent)
        return loop(first, relax, triangle), put(weights, vertex, cheapest)

    pairs = graph.num_vertices * (graph.num_vertices - 1) // 2
    triangle = loop(pairs, load, jnp.zeros((len(high), lanes), costs.dtype))
    start = triangle, jnp.zeros((size, lanes), costs.dtype)
    return loop(graph.num_vertices - 1, eliminate, start)[1]


# jnp.minimum and jnp.maximum propagate NaN, which takes three instructions instead of one.
def _smaller(one: Array, other: Array) -> Array:
    return jnp.where(one < other, one, other)


def _larger(one: Array, other: Array) -> Array:
    return jnp.where(one > other, one, other)
