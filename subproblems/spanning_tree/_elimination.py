"""Find many minimum spanning trees of one small graph, by min-max elimination.

Eliminating vertex k takes its cheapest edge and replaces each w(i, j) by
min(w(i, j), max(w(i, k), w(j, k))), which keeps all bottleneck distances among the rest. That is
up to n³/6 steps against Prim's n², but the same steps for every tree, so they fill the vector
lanes. Vertices go two at a time, which halves the traffic to memory.

Each weight carries its edge's index in its last bits. So costs that differ only there count as
tied, and a tree is the cheapest only to that precision: 12 bits or more in float32.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from subproblems._xla.scalar import INDEX, get, loop, one_kernel, put, take
from subproblems._xla.wrapping import EdgeArray, Scalar
from subproblems.spanning_tree._graph import EliminationOrder, Graph, ordered_bits

# XLA unrolls a loop over 64 lanes or fewer into scalar code, and more than 160 leave the cache.
_WIDTHS = range(160, 64, -16)
_SPAN = 31 << 23  # This is 31 steps of the exponent, in the bits of a float32.
_INFINITY = 255 << 23

_Stars = tuple[Array, Array]
_Found = tuple[_Stars, Array, Array]
# It holds the triangle of keys, room for the stars, and the keys taken.
_State = tuple[Array, _Stars, Array]


def eliminated_trees(
    graph: Graph, columns: Array, forests: Array, forced: EdgeArray, forbidden: EdgeArray
) -> tuple[Array, Array]:
    """Find, for each column of costs (edges × trees), a tree through that row of `forests`.

    Returns the trees' edges, as columns padded with the number of edges, and whether each tree
    exists. For the CPU only.
    """
    edges, trees = columns.shape
    lanes = max(trees, _WIDTHS[-1])
    columns = jnp.pad(columns, ((0, 0), (0, lanes - trees)))
    members = jnp.pad(forests.T.astype(INDEX), ((0, 0), (0, lanes - trees)))
    assert graph.order
    pair_edges = graph.order.pair_edges
    pair_edges = jnp.where(take(jnp.append(forbidden, True), pair_edges), edges, pair_edges)
    order = graph.order._replace(pair_edges=pair_edges)
    keys = one_kernel(_eliminate)(order, graph.num_vertices, columns, members, forced)[:, :trees]

    tag = tag_mask(edges)
    indices = jnp.minimum(keys & tag, edges).astype(INDEX)
    free = ~jnp.append(forced, True).at[forests.T].get(mode="clip")
    taken = jnp.sum(keys <= jnp.iinfo(keys.dtype).min + tag, axis=0, dtype=INDEX)
    whole = taken == jnp.sum(forced, dtype=INDEX) + jnp.sum(free, axis=0, dtype=INDEX)
    return indices, whole & (jnp.sum(indices < edges, 0, INDEX) == graph.num_vertices - 1)


def eliminated_keys(graph: Graph, columns: Array, pair_edges: Array | None = None) -> Array:
    """Return the keys of a minimum forest for each column of costs, of which there are 80 or more.

    `pair_edges` takes the place of the graph's own, so that edges can be left out.
    """
    assert graph.order
    order = graph.order if pair_edges is None else graph.order._replace(pair_edges=pair_edges)
    no_members = jnp.zeros((0, columns.shape[1]), INDEX)
    return one_kernel(_eliminate)(order, graph.num_vertices, columns, no_members, None)


def stretched(columns: Array) -> Array:
    """Return floats in the same order, of which three more bits outlast the edges' indices.

    A column's exponents need five bits, not eight, if what is 2³¹ times below its largest is 0.
    """
    if columns.dtype != jnp.float32:
        return columns
    keys = ordered_bits(columns)
    floors = one_kernel(_largest_sizes)(keys)[None] - _SPAN
    sizes = jnp.clip(_sizes(keys) - floors, 0, _SPAN + (1 << 22)) << 3
    signs = keys & np.iinfo(np.int32).min
    return lax.bitcast_convert_type(sizes | signs, jnp.float32)


def _sizes(keys: Array) -> Array:
    return jnp.where(keys < 0, ~keys, keys)


def _largest_sizes(keys: Array) -> Array:
    """Return the largest size among each column's finite costs."""

    def larger(row: Scalar, largest: Array) -> Array:
        sizes = _sizes(get(keys, row))
        return jnp.maximum(largest, jnp.where(sizes < _INFINITY, sizes, 0))

    return loop(len(keys), larger, jnp.zeros_like(keys[0]))


def tag_mask(edges: int) -> int:
    """Return the mask of a key's last bits, which hold its edge's index."""
    return (1 << edges.bit_length()) - 1


def tagged(costs: Array, indices: Array, edges: int) -> Array:
    """Return keys in the order of the costs' leading digits, which end in these edges' indices."""
    bits = ordered_bits(costs)
    return bits & ~tag_mask(edges) | indices.astype(bits.dtype)


def _eliminate(
    order: EliminationOrder, count: Scalar, columns: Array, members: Array, forced: EdgeArray | None
) -> Array:
    """Return the key of the edge that each vertex took, working on a block of trees at a time."""
    edges, trees = columns.shape
    size = order.neighbours.shape[1]
    lanes = min((w for w in _WIDTHS if w <= trees), key=lambda width: -trees % width)
    limits = jnp.iinfo(ordered_bits(columns).dtype)
    tag = tag_mask(edges)
    steps = (count + 1) // 2

    def block(index: Scalar, state: _State) -> _State:
        """Eliminate all the vertices for one block of trees."""
        start = jnp.minimum(index * lanes, trees - lanes)  # The last block overlaps the one before.

        def part(matrix: Array, row: ArrayLike) -> Array:
            at = row, start
            return lax.dynamic_slice(matrix, at, (1, lanes), allow_negative_indices=False)[0]

        def load(pair: Scalar, triangle: Array) -> Array:
            """Put a pair's key in the triangle: its cost, with the edge in the lowest bits."""
            edge = get(order.pair_edges, pair)
            first = False if forced is None else get(forced, edge)
            for row in range(len(members)):
                first |= part(members, INDEX(row)) == edge
            key = jnp.where(first, limits.min, ordered_bits(part(columns, edge)) & ~tag)
            key = jnp.where(edge < edges, key | edge.astype(key.dtype), limits.max)
            return put(triangle, pair, key)

        def eliminate(step: Scalar, state: _State) -> _State:
            """Eliminate two vertices, and record the least key at each."""
            triangle, stars, keys = state
            pivots = steps - 1 - step
            stars, *least = _stars(order, pivots, triangle, stars)
            for row, key in zip((2 * pivots + 1, 2 * pivots), least, strict=True):
                at = row, start
                keys = lax.dynamic_update_slice(keys, key[None], at, allow_negative_indices=False)
            return _joined(order, pivots, triangle, stars), stars, keys

        return loop(steps, eliminate, (loop(_row(2 * steps), load, state[0]), *state[1:]))

    triangle = jnp.zeros((len(order.pair_edges), lanes), limits.dtype)
    star = jnp.zeros((size, lanes), limits.dtype)
    keys = jnp.full((size, trees), limits.max, limits.dtype)
    return loop(-(-trees // lanes), block, (triangle, (star, star), keys))[-1]


def _stars(order: EliminationOrder, pivots: Scalar, triangle: Array, stars: _Stars) -> _Found:
    """Return the keys from two pivots to their neighbours, and each pivot's least key.

    The second pivot's are as they stand once the first is gone.
    """
    vertex = 2 * pivots + 1
    others = get(order.neighbours, pivots)
    link = get(triangle, _row(vertex) + vertex - 1)

    def collect(at: Scalar, state: _Found) -> _Found:
        """Gather the keys from the two pivots to one neighbour, and keep the least of each."""
        (one, two), least_one, least_two = state
        other = get(others, at)
        to_one = get(triangle, _row(vertex) + other)
        to_two = jnp.minimum(jnp.maximum(to_one, link), get(triangle, _row(vertex - 1) + other))
        stars = put(one, at, to_one), put(two, at, to_two)
        return stars, jnp.minimum(least_one, to_one), jnp.minimum(least_two, to_two)

    absent = jnp.full_like(link, jnp.iinfo(link.dtype).max)
    return loop(get(order.degrees, pivots), collect, (stars, link, absent))


def _joined(order: EliminationOrder, pivots: Scalar, triangle: Array, stars: _Stars) -> Array:
    """Return the triangle with every two neighbours of the pivots joined through them."""
    others = get(order.neighbours, pivots)
    high, low = (jnp.asarray(side, INDEX) for side in np.tril_indices(len(others), -1))

    def join(pair: Scalar, triangle: Array) -> Array:
        """Lower a pair's key to that of its best path through either pivot."""
        i = get(high, pair)
        j = get(low, pair)
        target = _row(get(others, i)) + get(others, j)
        key = get(triangle, target)
        for star in stars:
            key = jnp.minimum(jnp.maximum(get(star, i), get(star, j)), key)
        return put(triangle, target, key)

    return loop(_row(get(order.degrees, pivots)), join, triangle)


def _row(vertex: Scalar) -> Array:
    """Return where a vertex's pairs with the lower vertices begin in the triangle."""
    return vertex * (vertex - 1) // 2
