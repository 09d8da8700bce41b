"""Find what it adds to a minimum spanning tree to take each edge in, or to leave it out.

An edge outside the tree displaces the dearest edge on its cycle. An edge inside gives way to the
cheapest edge whose cycle holds it (Tarjan, 1982). Both need only comparisons and one subtraction.
"""

import jax.numpy as jnp
from jax import Array, lax

from subproblems._xla.scalar import INDEX, by_platform, get, loop, put, take
from subproblems._xla.wrapping import EdgeArray, Scalar, VertexArray
from subproblems.spanning_tree._graph import Graph

_Four = tuple[Array, Array, Array, Array]
_SHARE = 2.0**-20  # This share of a cost is far more than its rounding.


def tree_margins(graph: Graph, costs: EdgeArray, tree: Array, slack: Scalar) -> EdgeArray:
    """Return at most each free edge's margin, and just that if it is no more than `slack`.

    A forced edge costs −∞ and a forbidden one +∞. `tree` lists the edges of the minimum forest,
    with one place for each vertex, as a `Tree` does. Every other edge must be forbidden, or join
    two vertices of one component.
    """
    padded = jnp.append(costs, jnp.array(jnp.inf, costs.dtype))
    return by_platform(_margins, graph.tails, graph.heads, padded, tree, slack)[:-1]


def _margins(
    tails: EdgeArray,
    heads: EdgeArray,
    costs: EdgeArray,
    tree: Array,
    slack: Scalar,
    *,
    serial: bool,
) -> EdgeArray:
    """Compute the edges' margins by walking the tree if `serial` is set, and else by its cuts."""
    if serial:
        return _by_walking(tails, heads, costs, tree, slack)
    return _by_cuts(tails, heads, costs, tree)


def _by_walking(
    tails: EdgeArray, heads: EdgeArray, costs: EdgeArray, tree: Array, slack: Scalar
) -> EdgeArray:
    """Walk along the cycle of each edge that is cheap enough to matter."""
    size = len(tree)
    links, ranks = _rooted(tails, heads, tree)
    parents = take(tails, links) ^ take(heads, links) ^ jnp.arange(size, dtype=INDEX)
    link_costs = take(costs, links)
    top = jnp.max(jnp.where(link_costs < jnp.inf, link_costs, -jnp.inf))
    # An edge that costs this much lies more than the slack above any edge that it could displace.
    too_dear = jnp.where(slack >= 0, top + 4 * slack + _SHARE * jnp.abs(top), -jnp.inf)
    too_dear = jnp.where(top > -jnp.inf, too_dear, -jnp.inf)

    def walk(edge: Scalar, carry: tuple[EdgeArray, VertexArray]) -> tuple[EdgeArray, VertexArray]:
        """Walk the tree's path between an edge's ends, to find the dearest edge on it."""
        margins, rivals = carry
        cost = get(costs, edge)

        def climb(state: _Four) -> _Four:
            """Move the lower end up one link, which this edge could replace."""
            one, other, dearest, rivals = state
            is_lower = get(ranks, one) < get(ranks, other)
            lower = jnp.where(is_lower, one, other)
            rival = jnp.where(get(links, lower) == edge, jnp.inf, cost)
            rivals = put(rivals, lower, jnp.minimum(get(rivals, lower), rival))
            dearest = jnp.maximum(dearest, get(link_costs, lower))
            # Two roots mean two components, and then the walk must end too.
            higher = jnp.where(is_lower, other, one)
            above = jnp.where(get(ranks, lower) == size, higher, get(parents, lower))
            return above, higher, dearest, rivals

        tail = get(tails, edge)
        is_walked = (cost > -jnp.inf) & (cost < too_dear)
        head = jnp.where(is_walked, get(heads, edge), tail)
        start = tail, head, jnp.where(is_walked, -jnp.inf, top), rivals
        *_, dearest, rivals = lax.while_loop(lambda state: state[0] != state[1], climb, start)
        return put(margins, edge, cost - dearest), rivals

    blank = jnp.zeros_like(costs), jnp.full(size, too_dear, costs.dtype)
    margins, rivals = loop(len(costs) - 1, walk, blank)

    def leave(vertex: Scalar, margins: EdgeArray) -> EdgeArray:
        return put(margins, get(links, vertex), get(rivals, vertex) - get(link_costs, vertex))

    return loop(size, leave, margins)


def _rooted(tails: EdgeArray, heads: EdgeArray, tree: Array) -> tuple[VertexArray, VertexArray]:
    """Return each vertex's edge to its parent, and a rank that is lower than its parent's.

    Leaves are stripped one by one. A vertex holds its degree in the high half of a word, and the
    sum of its edges' indices in the low half, so a leaf names its last edge.
    """
    size = len(tree)
    no_edge = len(tails) - 1
    half = jnp.uint64(32)
    unit = jnp.uint64(1) << half

    def add(place: Scalar, words: Array) -> Array:
        edge = get(tree, place)
        word = jnp.where(edge < no_edge, unit + edge.astype(jnp.uint64), 0)
        for end in get(tails, edge), get(heads, edge):
            words = put(words, end, get(words, end) + word)
        return words

    def strip(state: _Four) -> _Four:
        """Remove a leaf, record its link and its rank, and move to its parent."""
        vertex, word, rank, words = state
        edge = word.astype(INDEX)
        parent = get(tails, edge) ^ get(heads, edge) ^ vertex
        # A stripped vertex keeps its edge, and has its rank above every degree.
        words = put(words, vertex, word + (jnp.asarray(size + rank, jnp.uint64) << half))
        words = put(words, parent, get(words, parent) - word)
        return parent, get(words, parent), rank + 1, words

    def strip_from(vertex: Scalar, carry: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        """Strip this vertex if it is a leaf, and then each parent that has become one."""
        start = vertex, get(carry[1], vertex), *carry
        return lax.while_loop(lambda state: state[1] >> half == 1, strip, start)[2:]

    words = loop(size, add, jnp.zeros(size, jnp.uint64))
    _, words = loop(size, strip_from, (INDEX(0), words))
    marks = (words >> half).astype(INDEX)
    is_root = marks <= size
    links = jnp.where(is_root, no_edge, words.astype(INDEX))
    return links, jnp.where(is_root, size, marks - size - 1)


def _by_cuts(tails: EdgeArray, heads: EdgeArray, costs: EdgeArray, tree: Array) -> EdgeArray:
    """Compare all edges with the cut of each tree edge at once."""
    size = len(tree)
    places = jnp.arange(size, dtype=INDEX)

    def join(place: Scalar, carry: tuple[VertexArray, Array]) -> tuple[VertexArray, Array]:
        """Add one tree edge, and update on which side of each cut the joined vertices lie."""
        labels, sides = carry
        tail = get(tails, get(tree, place))
        head = get(heads, get(tree, place))
        moves = (labels == get(labels, head)) & (tail != head)
        flips = get(sides, tail) ^ get(sides, head) ^ (places == place)
        return jnp.where(moves, get(labels, tail), labels), sides ^ (moves[:, None] & flips[None])

    # Entry (v, k) tells on which side of the tree's edge k the vertex v lies.
    _, sides = loop(size, join, (places, jnp.zeros((size, size), bool)))
    is_other = jnp.arange(len(costs), dtype=INDEX)[:, None] != tree[None]
    crosses = (take(sides, tails) ^ take(sides, heads)) & is_other
    tree_costs = take(costs, tree)
    dearest = jnp.max(jnp.where(crosses, tree_costs[None], -jnp.inf), axis=1)
    rivals = jnp.min(jnp.where(crosses, costs[:, None], jnp.inf), axis=0)
    return (costs - dearest).at[tree].set(rivals - tree_costs, mode="promise_in_bounds")
