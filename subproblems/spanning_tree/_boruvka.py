"""Borůvka's algorithm on an edge list: O(m log n), for sparse graphs."""

import jax.numpy as jnp
from jax import Array, lax

from subproblems._xla.scalar import INDEX, get, loop, put, take
from subproblems._xla.traced import EdgeArray, Scalar, VertexArray
from subproblems.spanning_tree._graph import Graph

_State = tuple[Array, Array, Array, Array, Array]


def boruvka(graph: Graph, keys: EdgeArray, *, serial: bool) -> Array:
    """A minimum spanning forest: for each vertex, the edge that merged it away, or "no edge".

    Ties go to the lower index. That makes the order total, so the chosen edges close no cycle.
    """
    components = jnp.arange(graph.vertex_capacity, dtype=INDEX)
    cheapest_edges = _scan_cheapest if serial else _scatter_cheapest
    roots = _walk_to_roots if serial else _jump_to_roots

    def contract(state: _State) -> _State:
        _, missing, tails, heads, link = state
        crossing = jnp.where(tails == heads, keys[-1], keys)
        chosen = cheapest_edges(graph, tails, heads, crossing)
        # The far end of the chosen edge; with "no edge", whose ends are equal, the near one.
        other = take(tails, chosen) ^ take(heads, chosen) ^ components
        leads = (take(chosen, other) == chosen) & (components < other)
        parent = jnp.where(leads, components, other)
        merges = jnp.sum(parent != components, dtype=INDEX)
        root = roots(parent)
        more = (merges > 0) & (merges < missing)
        link = jnp.where(parent != components, chosen, link)
        return more, missing - merges, take(root, tails), take(root, heads), link

    empty = jnp.full(graph.vertex_capacity, len(keys) - 1, INDEX)
    start = jnp.array(True), graph.num_vertices - 1, graph.tails, graph.heads, empty
    if serial:
        return lax.while_loop(lambda state: state[0], contract, start)[-1]
    # A GPU would send a loop's condition to the host. Each round at least halves the components.
    return lax.fori_loop(0, _rounds(len(components)), lambda _, state: contract(state), start)[-1]


def _rounds(size: int) -> int:
    return (size - 1).bit_length()


def _scan_cheapest(graph: Graph, tails: EdgeArray, heads: EdgeArray, keys: EdgeArray) -> Array:
    def offer(edge: Scalar, chosen: Array) -> Array:
        for end in (get(tails, edge), get(heads, edge)):
            held = get(chosen, end)
            chosen = put(chosen, end, jnp.where(get(keys, edge) < get(keys, held), edge, held))
        return chosen

    return loop(graph.num_edges, offer, jnp.full(graph.vertex_capacity, len(keys) - 1, INDEX))


def _scatter_cheapest(graph: Graph, tails: EdgeArray, heads: EdgeArray, keys: EdgeArray) -> Array:
    size = graph.vertex_capacity
    no_edge = len(keys) - 1
    least = jnp.full(size, keys[-1]).at[tails].min(keys).at[heads].min(keys)
    chosen = jnp.full(size, no_edge, INDEX)
    for ends in (tails, heads):
        attains = (keys == take(least, ends)) & (keys < keys[-1])
        edges = jnp.where(attains, jnp.arange(len(keys), dtype=INDEX), no_edge)
        chosen = chosen.at[ends].min(edges)
    return chosen


def _walk_to_roots(parent: VertexArray) -> Array:
    def shortcut(vertex: Scalar, up: VertexArray) -> Array:
        root = lax.while_loop(lambda at: get(up, at) != at, lambda at: get(up, at), get(up, vertex))
        return put(up, vertex, root)

    return loop(len(parent), shortcut, parent)


def _jump_to_roots(parent: VertexArray) -> Array:
    return lax.fori_loop(0, _rounds(len(parent)), lambda _, up: take(up, up), parent)
