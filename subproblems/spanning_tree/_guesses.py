"""Guess nearly minimum trees for the lanes of a search, each with its own fixed edges.

They come from elimination, so they are for a CPU, and they only steer. The lanes are the last axis.
"""

import jax.numpy as jnp
from jax import Array

from subproblems._xla.lines import least_of
from subproblems._xla.scalar import INDEX, get, loop, one_kernel, put, take
from subproblems._xla.wrapping import Scalar
from subproblems.spanning_tree._elimination import eliminated_keys, tag_mask, tagged
from subproblems.spanning_tree._graph import Graph


def guessed_trees(graph: Graph, costs: Array, forced: Array, forbidden: Array) -> Array:
    """Return the mask of a spanning tree for each lane. It obeys the fixings if any tree does."""
    keys = eliminated_keys(graph, _in_order(costs, forced, forbidden))
    return _marked(keys, len(costs))


def guessed_one_trees(graph: Graph, costs: Array, forced: Array, forbidden: Array) -> Array:
    """Return the mask of a 1-tree for each lane. It obeys the fixings if any 1-tree does."""
    assert graph.order and graph.table is not None
    order = _in_order(costs, forced, forbidden)
    edges = len(costs)
    pairs = graph.order.pair_edges
    is_at_zero = (take(graph.tails, pairs) == 0) | (take(graph.heads, pairs) == 0)
    pairs = jnp.where(is_at_zero, edges, pairs)
    tree = eliminated_keys(graph, order, pairs)

    star = graph.table[0][:, None]
    at_zero = order.at[star[:, 0]].get(mode="clip")
    largest = jnp.iinfo(tree.dtype).max
    keys = jnp.where(star < edges, tagged(at_zero, star, edges), largest)
    first = least_of(lambda key: key, keys)[None]
    second = least_of(lambda key: key, jnp.where(keys == first, largest, keys))[None]
    return _marked(jnp.concatenate([tree, first, second]), edges)


def _in_order(costs: Array, forced: Array, forbidden: Array) -> Array:
    return jnp.where(forced, -jnp.inf, jnp.where(forbidden, jnp.inf, costs))


def _marked(keys: Array, edges: int) -> Array:
    """Return a mask of the edges whose indices the keys carry."""
    lanes = keys.shape[1]
    indices = jnp.minimum(keys & tag_mask(edges), edges).astype(INDEX)
    places = indices * lanes + jnp.arange(lanes, dtype=INDEX)[None]

    def mark(places: Array) -> Array:
        def step(at: Scalar, marks: Array) -> Array:
            return put(marks, get(places, at), True)

        return loop(len(places), step, jnp.zeros((edges + 1) * lanes, bool))

    return one_kernel(mark)(places.ravel()).reshape(-1, lanes)[:edges]
