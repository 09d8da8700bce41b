"""Find a minimum spanning tree, by Prim's algorithm on dense graphs and Borůvka's on others."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from subproblems._xla.lanes_last import Value, with_lanes_last_form
from subproblems._xla.scalar import (
    INDEX,
    by_platform,
    cpu_or_default,
    first_least,
    get,
    loop,
    on_one_cpu,
    one_kernel,
    put,
    take,
)
from subproblems._xla.wrapping import (
    EdgeArray,
    PyTree,
    Scalar,
    VertexArray,
    as_floats,
    oracle,
    unless_rounded,
)
from subproblems.spanning_tree._elimination import eliminated_trees, stretched
from subproblems.spanning_tree._graph import Graph, ordering_keys

# Borůvka's algorithm works on an edge list in O(m log n), which suits sparse graphs.

_State = tuple[Array, Array, Array, Array, Array]
_HOPS = 7  # One kernel goes this far up a tree of components. More hops take long to compile.


def boruvka(graph: Graph, keys: EdgeArray) -> Array:
    """Return a minimum spanning forest, as the edge that merged each vertex away, or "no edge".

    Ties go to the lower index. That makes the order total, so the chosen edges close no cycle.
    """
    components = jnp.arange(graph.vertex_capacity, dtype=INDEX)

    def contract(state: _State) -> _State:
        """Join each component along its cheapest edge, which is one round of Borůvka's method."""
        _, missing, tails, heads, link = state
        chosen = _scan_cheapest(graph, tails, heads, jnp.where(tails == heads, keys[-1], keys))
        parent = _parents(chosen, take(tails, chosen), take(heads, chosen))
        merges = jnp.sum(parent != components, dtype=INDEX)
        root = _walk_to_roots(parent)
        more = (merges > 0) & (merges < missing)
        link = jnp.where(parent != components, chosen, link)
        return more, missing - merges, take(root, tails), take(root, heads), link

    empty = jnp.full(graph.vertex_capacity, len(keys) - 1, INDEX)
    start = jnp.array(True), graph.num_vertices - 1, graph.tails, graph.heads, empty
    return lax.while_loop(lambda state: state[0], contract, start)[-1]


def parallel_boruvka(graph: Graph, keys: EdgeArray) -> Array:
    """Return the forest that `boruvka` does, in a few launches a round and with no loop.

    Each round at least halves the components that are still growing. The rounds share one buffer
    for their minima, so that it is filled only once.
    """
    size = graph.vertex_capacity
    rounds = (size - 1).bit_length()
    no_edge = len(keys) - 1
    edges = jnp.arange(len(keys), dtype=INDEX)[None]
    ends = jnp.stack([graph.tails, graph.heads])
    components = labels = jnp.arange(size, dtype=INDEX)
    least = jnp.full(rounds * size, keys[-1])
    first = jnp.full(rounds * size, no_edge, INDEX)
    link = jnp.full(size, no_edge, INDEX)
    for done in range(rounds):
        end_labels = take(labels, ends)
        crossing = jnp.where(end_labels == end_labels[::-1], keys[-1], keys[None])
        places = end_labels + done * size
        least = least.at[places].min(crossing, mode="promise_in_bounds")
        attains = (crossing == take(least, places)) & (crossing < keys[-1])
        first = first.at[places].min(jnp.where(attains, edges, no_edge), mode="promise_in_bounds")
        chosen = first[done * size : (done + 1) * size]
        parent = _parents(chosen, *take(labels, take(ends.T, chosen)).T)
        parent = lax.optimization_barrier(parent)
        link = jnp.where(parent != components, chosen, link)
        labels = _jumped(labels, parent, -(-size >> done) - 1)
    return link


def _parents(chosen: VertexArray, tails: VertexArray, heads: VertexArray) -> VertexArray:
    """Return the component at the far end of each one's edge.

    Of two with one edge, the first leads.
    """
    components = jnp.arange(len(chosen), dtype=INDEX)
    # With "no edge", whose ends are equal, this is the near one.
    other = tails ^ heads ^ components
    leads = (take(chosen, other) == chosen) & (components < other)
    return jnp.where(leads, components, other)


def _jumped(starts: VertexArray, parent: VertexArray, depth: int) -> VertexArray:
    """Return the roots above these starts, in trees of at most this depth."""
    if depth > _HOPS:
        return _jumped(starts, _jumped(parent, parent, _HOPS - 1), -(-depth // _HOPS))
    for _ in range(depth):
        starts = take(parent, starts)
    return lax.optimization_barrier(starts)


def _scan_cheapest(graph: Graph, tails: EdgeArray, heads: EdgeArray, keys: EdgeArray) -> Array:
    """Return each component's cheapest edge to another, by one scan of the edges."""

    def offer(edge: Scalar, chosen: Array) -> Array:
        for end in (get(tails, edge), get(heads, edge)):
            best = get(chosen, end)
            chosen = put(chosen, end, jnp.where(get(keys, edge) < get(keys, best), edge, best))
        return chosen

    return loop(graph.num_edges, offer, jnp.full(graph.vertex_capacity, len(keys) - 1, INDEX))


def _walk_to_roots(parent: VertexArray) -> Array:
    """Replace each vertex's parent by its root."""

    def shortcut(vertex: Scalar, up: VertexArray) -> Array:
        root = lax.while_loop(lambda at: get(up, at) != at, lambda at: get(up, at), get(up, vertex))
        return put(up, vertex, root)

    return loop(len(parent), shortcut, parent)


_Growth = tuple[Array, Array, Array]


def prim(graph: Graph, keys: EdgeArray) -> Array:
    """Return a minimum spanning forest, as the edge that joined each vertex, or "no edge"."""
    size = graph.vertex_capacity
    no_edge = len(keys) - 1
    vertices = jnp.arange(size, dtype=INDEX)
    limits = jnp.iinfo(keys.dtype)
    # No key lies below `joined`, so a vertex in the tree is never offered a better edge. Less
    # one, it wraps round to the largest integer, so that vertex is never the nearest either.
    joined = jnp.array(limits.min, keys.dtype)

    def grow(_: Array, state: _Growth) -> _Growth:
        """Offer the newest vertex's edges to the others, and pick the nearest to join next."""
        vertex, distance, link = state
        assert graph.table is not None
        edges = get(graph.table, vertex)
        offer = jnp.where(vertices == vertex, joined, take(keys, edges))
        link = jnp.where((offer < distance) & (offer != joined), edges, link)
        distance = jnp.minimum(offer, distance)
        return first_least(distance - 1), distance, link

    start = INDEX(0), jnp.full(size, limits.max, keys.dtype), jnp.full(size, no_edge, INDEX)
    return loop(graph.num_vertices - 1, grow, start)[-1]


# One entry serves both kernels.

_LEAST_FOR_ELIMINATION = 32  # Elimination pays from this many trees on.
_NO_VERTEX = 255  # This byte stands for no vertex.


class Tree(NamedTuple):
    """A tree is given in two forms. Under `jit`, the one that is not used costs nothing.

    It has a mask `edges`, the same edges as `indices`, and their `cost`.

    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> minimum_spanning_tree(graph, jnp.array([1.0, 2, 4])).edges.tolist()
    [True, True, False]
    """

    edges: Array  # This is a mask over the edges.
    indices: Array  # There is one for each vertex, in no order, padded with the length of the mask.
    cost: Array  # It is infinite if no tree respects the fixed edges.


@oracle("costs")
def minimum_spanning_tree(
    graph: Graph,
    costs: EdgeArray,
    forced: EdgeArray | None = None,
    forbidden: EdgeArray | None = None,
) -> Tree:
    """Find the cheapest spanning tree.

    Args:
        graph: from `build_graph`.
        costs: one for each edge, padding included.
        forced, forbidden: masks of the edges that the tree must and must not have.

    Returns:
        The tree. Its cost is infinite if there is none.

    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> float(minimum_spanning_tree(graph, jnp.array([1.0, 2, 4])).cost)
    3.0
    """
    if costs.shape != (len(graph.tails) - 1,):
        raise ValueError(f"expected {len(graph.tails) - 1} costs, got shape {costs.shape}")
    for mask in (forced, forbidden):
        if mask is not None and mask.shape not in (costs.shape, ()):
            raise ValueError(f"expected masks of {len(costs)} edges, got shape {mask.shape}")
    if graph.order is not None and forced is None and forbidden is None:
        indices = _steering_indices(graph, lax.stop_gradient(as_floats(costs)))
    else:
        indices = _indices(graph, costs, forced, forbidden)
    edges = jnp.zeros(len(costs) + 1, bool).at[indices].set(True, mode="promise_in_bounds")[:-1]
    feasible = jnp.sum(indices < len(costs), dtype=INDEX) == graph.num_vertices - 1
    if forced is not None:
        feasible &= jnp.all(edges | ~forced)
    cost = jnp.sum(take(jnp.pad(as_floats(costs), (0, 1)), indices))
    return Tree(edges, indices, jnp.where(feasible, cost, jnp.inf))


def _indices(
    graph: Graph,
    costs: EdgeArray,
    forced: EdgeArray | None = None,
    forbidden: EdgeArray | None = None,
) -> Array:
    """Return the edges of a minimum spanning tree, by the kernel that suits the device."""
    serial = boruvka if graph.table is None else prim
    # Prim's n steps would each be a launch of their own on a GPU, and Borůvka takes log n.
    keys = ordering_keys(costs, forced, forbidden)
    return cpu_or_default(graph, keys, cpu=one_kernel(serial), default=parallel_boruvka)


@custom_vmap
def _steering_indices(graph: Graph, costs: EdgeArray) -> Array:
    return _indices(graph, costs)


@_steering_indices.def_vmap
def _many_on_one_graph(
    size: int, batched: PyTree, graph: Graph, costs: Array
) -> tuple[Array, bool]:
    """Find a stack of trees, by elimination if they share a graph: each gets a vector lane."""
    own_graphs = any(jax.tree.leaves(batched[0]))
    tree_by_tree = jax.vmap(
        _indices, tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
    )
    if own_graphs or size < _LEAST_FOR_ELIMINATION or not on_one_cpu():
        return tree_by_tree(graph, costs), True

    def by_elimination(graph: Graph, costs: Array) -> Array:
        nothing = jnp.zeros(costs.shape[1], bool)
        no_forests = jnp.full((size, 1), costs.shape[1], INDEX)
        trees, _ = eliminated_trees(graph, stretched(costs.T), no_forests, nothing, nothing)
        return trees[-graph.vertex_capacity :].T

    return cpu_or_default(graph, costs, cpu=by_elimination, default=tree_by_tree), True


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
    return _with_degrees(totals, graph.tails, graph.heads, tree.indices)


def _degrees_by_comparing(
    width: int, totals: Value, tails: Value, heads: Value, indices: Value
) -> Array | None:
    """Compare each end with every vertex. In bytes, that beats counting lane by lane."""
    size = len(totals.array)
    if tails.has_lanes or heads.has_lanes or size >= _NO_VERTEX:
        return None
    both = jnp.asarray(tails.array << 8 | heads.array).at[-1].set(_NO_VERTEX << 8 | _NO_VERTEX)
    ends = take(both, indices.spread(width))

    def count(first: Array, second: Array) -> Array:
        """Count each vertex's edges in all lanes, by comparing the vertex with every end."""
        vertices = jnp.arange(size, dtype=jnp.uint8)[:, None]

        def add(place: Scalar, degrees: Array) -> Array:
            touches = (get(first, place)[None] == vertices) | (get(second, place)[None] == vertices)
            return degrees + touches.astype(jnp.uint8)

        return loop(len(first), add, jnp.zeros((size, width), jnp.uint8))

    degrees = one_kernel(count)((ends >> 8).astype(jnp.uint8), ends.astype(jnp.uint8))
    return totals.spread(width) + degrees.astype(totals.array.dtype)


@with_lanes_last_form(_degrees_by_comparing)
def _with_degrees(totals: VertexArray, tails: EdgeArray, heads: EdgeArray, indices: Array) -> Array:
    return by_platform(_add_degrees, totals, tails, heads, indices)


def _add_degrees(
    totals: VertexArray, tails: EdgeArray, heads: EdgeArray, indices: Array, *, serial: bool
) -> Array:
    """Add 1 at both ends of each listed edge, apart from the padding."""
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


@oracle("costs", "edges")
def replacement_costs(graph: Graph, costs: EdgeArray, tree: EdgeArray, edges: Array) -> Array:
    """Find what it costs to change edges of a minimum spanning tree.

    Args:
        graph: from `build_graph`.
        costs: one for each edge.
        tree: a mask of the minimum tree.
        edges: the indices of those to ask about.

    Returns:
        For each, the rise from forbidding it if it is in the tree, and from forcing it if not. It
        is infinite for a bridge.

    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> tree = jnp.array([True, True, False])
    >>> replacement_costs(graph, jnp.array([1.0, 2, 4]), tree, jnp.array([0, 2])).tolist()
    [3.0, 2.0]
    """
    floats = as_floats(costs)

    def rise(edge: Scalar) -> Array:
        is_edge = jnp.arange(len(costs), dtype=INDEX) == edge.astype(INDEX)
        other = minimum_spanning_tree(graph, costs, is_edge & ~tree, is_edge & tree)
        # The edges that both trees have are left out, so that their costs drown nothing.
        changes = jnp.where(other.edges == tree, 0, jnp.where(tree, -floats, floats))
        return jnp.where(other.cost == jnp.inf, jnp.inf, jnp.sum(changes))

    return unless_rounded(jnp.maximum(jax.vmap(rise)(edges), 0), costs, graph.vertex_capacity)
