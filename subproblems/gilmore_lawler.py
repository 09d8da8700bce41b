"""The Gilmore–Lawler evaluation: Algorithm 1 of Pereira, Gendreau and da Cunha (2015)."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from subproblems._scalar import INDEX, take
from subproblems.spanning_tree import Graph, Tree, minimum_spanning_tree
from subproblems.spanning_tree._elimination import tree_weights

__all__ = ["Interactions", "forest_prices", "gilmore_lawler", "prices_of"]

# Up to here the n³/6 vector steps of elimination beat Prim's n² scalar ones.
_ELIMINATION_VERTICES = 64


class Interactions(NamedTuple):
    """The outer tree, and the interaction trees of its edges."""

    outer: Tree  # its cost is the bound
    trees: Array  # row i: the indices of the tree of edge outer.indices[i], padded in the same way


@jax.jit
def gilmore_lawler(
    graph: Graph,
    costs: Array,
    forced: Array | None = None,
    forbidden: Array | None = None,
    *,
    transposed: Array | None = None,
) -> Interactions:
    """Price each edge e by the cheapest tree through it under row e of `costs`, then span.

    The diagonal of `costs` holds the edges' own costs. The masks bind every tree. A caller that
    has `costs.T` at hand saves a slow pass by giving it as `transposed`.
    """
    size = len(costs)
    costs = costs.astype(jnp.promote_types(costs.dtype, jnp.float32))
    prices = prices_of(graph, costs, forced, forbidden, transposed=transposed)
    outer = minimum_spanning_tree(graph, prices, forced, prices == jnp.inf)

    # Only n−1 of the m interaction trees matter, so their edges are found in a second pass.
    def interaction_tree(edge: Array, row: Array) -> Array:
        own = jnp.arange(size, dtype=edge.dtype) == edge
        tree = minimum_spanning_tree(graph, row, own if forced is None else own | forced, forbidden)
        return jnp.where(edge < size, tree.indices, size)

    rows = take(costs, jnp.minimum(outer.indices, size - 1))
    return Interactions(outer, jax.vmap(interaction_tree)(outer.indices, rows))


def prices_of(
    graph: Graph,
    costs: Array,
    forced: Array | None = None,
    forbidden: Array | None = None,
    *,
    transposed: Array | None = None,
) -> Array:
    """The cost of each edge's interaction tree; infinite if it has none."""
    columns = costs.T if transposed is None else transposed.astype(costs.dtype)
    return forest_prices(
        graph, columns, jnp.arange(len(costs), dtype=INDEX)[:, None], forced, forbidden
    )


def forest_prices(
    graph: Graph,
    columns: Array,
    forests: Array,
    forced: Array | None = None,
    forbidden: Array | None = None,
) -> Array:
    """For each column of costs, the cheapest tree through the edges in that row of `forests`.

    Indices past the last edge stand for none.
    """
    edges = jnp.arange(len(columns), dtype=INDEX)
    padding = edges >= graph.num_edges
    forbidden = padding if forbidden is None else forbidden | padding

    def tree_by_tree() -> Array:
        def price(column: Array, forest: Array) -> Array:
            own = (edges == forest[:, None]).any(axis=0)
            return minimum_spanning_tree(
                graph, column, own if forced is None else own | forced, forbidden
            ).cost

        return jax.vmap(price, (1, 0))(columns, forests)

    def by_elimination() -> Array:
        # Forced edges weigh −∞ so that every tree takes them; their true costs are added after.
        through = reduce(jnp.logical_or, (edges[:, None] == members for members in forests.T))
        own = columns.at[forests.T, jnp.arange(len(forests))].get(mode="fill", fill_value=0)
        counted = len(columns) > forests.T
        fixed, count = jnp.zeros((), columns.dtype), jnp.zeros((), jnp.int32)
        if forced is not None:
            through |= forced[:, None]
            counted &= ~forced.at[forests.T].get(mode="clip")
            fixed, count = jnp.sum(jnp.where(forced[:, None], columns, 0), 0), jnp.sum(forced)
        weights = tree_weights(graph, jnp.where(through, -jnp.inf, columns), forbidden)
        total = jnp.sum(jnp.where(weights == -jnp.inf, 0, weights), axis=0)
        total += fixed + jnp.sum(jnp.where(counted, own, 0), axis=0)
        whole = jnp.sum(weights == -jnp.inf, axis=0) == count + jnp.sum(counted, axis=0)
        return jnp.where(whole, total, jnp.inf)

    if graph.table is None or graph.vertex_capacity > _ELIMINATION_VERTICES:
        return tree_by_tree()
    return lax.platform_dependent(cpu=by_elimination, default=tree_by_tree)
