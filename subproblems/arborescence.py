"""Find minimum arborescences under `jit` and `vmap`, in time and memory of order n²."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from subproblems._xla.scalar import INDEX, as_kernel, first_least, get, loop, put, take
from subproblems._xla.wrapping import EdgeArray, Scalar, VertexArray, as_floats, oracle
from subproblems.spanning_tree import Graph
from subproblems.subset import Choice, choice, fixed_masks

__all__ = ["minimum_arborescence"]


@oracle("costs")
def minimum_arborescence(
    graph: Graph,
    costs: EdgeArray,
    root: ArrayLike = 0,
    forced: EdgeArray | None = None,
    forbidden: EdgeArray | None = None,
) -> Choice:
    """Find the cheapest tree whose arcs lead from the root to every other vertex.

    Args:
        graph: from `spanning_tree.build_graph`, whose edges are the arcs (tail, head).
        costs: one for each arc, padding included.
        root: a vertex.
        forced, forbidden: masks of the arcs that it must and must not have.

    Returns:
        The arborescence. Its cost is infinite if there is none.

    >>> from subproblems.spanning_tree import build_graph
    >>> graph = build_graph(3, [(0, 1), (0, 2), (1, 2), (2, 1)])
    >>> float(minimum_arborescence(graph, jnp.array([5.0, 7, 1, 1])).cost)
    6.0
    """
    forced, forbidden = fixed_masks(costs, (len(graph.tails) - 1,), forced, forbidden)
    size = graph.vertex_capacity
    tails = graph.tails[:-1]
    heads = graph.heads[:-1]
    is_entered = jnp.zeros(size, bool).at[heads].max(forced)
    barred = forbidden | (take(is_entered, heads) & ~forced) | (tails == heads)
    usable = jnp.where(barred, jnp.inf, as_floats(costs))
    table = jnp.full((size, size), jnp.inf, usable.dtype).at[heads, tails].min(usable)
    parents = as_kernel(_parents, table, jnp.asarray(root, INDEX), graph.num_vertices)

    # Of parallel arcs, take the first of the cheapest.
    fits = (take(parents, heads) == tails) & (usable == table[heads, tails]) & (usable < jnp.inf)
    arcs = jnp.arange(len(costs), dtype=INDEX)
    firsts = jnp.full(size, len(costs), INDEX).at[heads].min(jnp.where(fits, arcs, len(costs)))
    chosen = take(firsts, heads) == arcs
    exists = jnp.sum(chosen, dtype=INDEX) == graph.num_vertices - 1
    return choice(chosen, costs, forced, forbidden, exists)


class _Entries(NamedTuple):
    """The entries give, from each vertex into one set, the cheapest arc's reduced cost and head."""

    costs: Array
    heads: Array


class _Contraction(NamedTuple):
    """A contraction is the state of the first phase, which shrinks cycles of tight arcs."""

    sets: VertexArray  # Each set goes by the last of its vertices to be handled.
    trees: VertexArray  # These are the components of the tight arcs.
    sources: VertexArray  # The tight arc into each set has this tail.
    # This lists the tight arcs' tails and heads (2n × 2), in the order in which they came.
    tight: Array
    tight_count: Scalar  # This many arcs are tight.


def _parents(table: Array, root: Scalar, count: Scalar) -> VertexArray:
    """Return each vertex's parent, by Edmonds' algorithm in two phases (Frank, 1979).

    Row v of `table` has the costs of the arcs into v.
    """
    size = len(table)
    vertices = jnp.arange(size, dtype=INDEX)

    def handle(
        place: Scalar, carry: tuple[_Entries, _Contraction]
    ) -> tuple[_Entries, _Contraction]:
        """Give the next vertex other than the root an entering arc, and contract any cycles."""
        earlier, state = carry
        vertex = place + jnp.asarray(place >= root, INDEX)
        entering = _Entries(get(table, vertex), jnp.full(size, vertex))
        entering, state = _entered(earlier, vertex, entering, state)
        return _Entries(
            *(put(rows, vertex, row) for rows, row in zip(earlier, entering, strict=True))
        ), state

    blank = _Entries(jnp.zeros_like(table), jnp.zeros(table.shape, INDEX))
    first = _Contraction(vertices, vertices, vertices, jnp.zeros((2 * size, 2), INDEX), INDEX(0))
    _, state = loop(count - 1, handle, (blank, first))
    tails, heads = state.tight.T
    is_real = jnp.arange(2 * size, dtype=INDEX) < state.tight_count

    def grow(_: Scalar, parents: VertexArray) -> VertexArray:
        """Add the earliest tight arc that leaves the tree, which enters no set twice."""
        leaves = is_real & (take(parents, tails) < size) & (take(parents, heads) == size)
        arc = first_least(jnp.where(leaves, 0, 1))
        return jnp.where(get(leaves, arc) & (vertices == get(heads, arc)), get(tails, arc), parents)

    return loop(count - 1, grow, jnp.where(vertices == root, root, size))


def _entered(
    earlier: _Entries, vertex: Scalar, entering: _Entries, state: _Contraction
) -> tuple[_Entries, _Contraction]:
    """Make an arc into the set of `vertex` tight, and absorb each cycle that this closes."""

    def tighten(
        step: tuple[Scalar, _Entries, _Contraction],
    ) -> tuple[Scalar, _Entries, _Contraction]:
        """Take the cheapest arc into the vertex's set, and contract the cycle if it closes one."""
        _, entering, state = step
        is_outside = (state.sets != vertex) & (entering.costs < jnp.inf)
        tail = first_least(jnp.where(is_outside, entering.costs, jnp.inf))
        exists = get(is_outside, tail)
        closes = exists & (get(state.trees, tail) == get(state.trees, vertex))
        entering = entering._replace(costs=entering.costs - get(entering.costs, tail))

        def absorb(walk: tuple[Scalar, _Entries, VertexArray]) -> tuple[Scalar, _Entries, Array]:
            """Merge the cycle's next set into this vertex's, and keep the cheaper arcs."""
            other, entering, sets = walk
            costs = get(earlier.costs, other)
            heads = jnp.where(costs < entering.costs, get(earlier.heads, other), entering.heads)
            sets = jnp.where(sets == other, vertex, sets)
            return (
                get(sets, get(state.sources, other)),
                _Entries(jnp.fmin(costs, entering.costs), heads),
                sets,
            )

        arc = jnp.stack([tail, get(entering.heads, tail)])
        start = jnp.where(closes, get(state.sets, tail), vertex), entering, state.sets
        _, entering, sets = lax.while_loop(lambda walk: walk[0] != vertex, absorb, start)
        joins = exists & (state.trees == get(state.trees, vertex))
        return (
            closes,
            entering,
            _Contraction(
                sets,
                jnp.where(joins, get(state.trees, tail), state.trees),
                put(state.sources, vertex, tail),
                put(state.tight, state.tight_count, arc),
                state.tight_count + exists.astype(INDEX),
            ),
        )

    return lax.while_loop(lambda step: step[0], tighten, (jnp.asarray(True), entering, state))[1:]
