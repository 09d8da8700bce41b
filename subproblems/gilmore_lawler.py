"""The Gilmore–Lawler evaluation: Algorithm 1 of Pereira, Gendreau and da Cunha (2015)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from subproblems._scalar import take
from subproblems.spanning_tree import Graph, Tree, minimum_spanning_tree
from subproblems.spanning_tree._elimination import tree_weights

__all__ = ["Interactions", "gilmore_lawler"]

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
    transposed = costs.T if transposed is None else transposed.astype(costs.dtype)
    padding = jnp.arange(size, dtype=graph.num_edges.dtype) >= graph.num_edges
    forbidden = padding if forbidden is None else forbidden | padding
    if graph.table is None or graph.vertex_capacity > _ELIMINATION_VERTICES:
        prices = _prices_tree_by_tree(graph, costs, forced, forbidden)
    else:
        prices = lax.platform_dependent(
            cpu=lambda: _prices_by_elimination(graph, transposed, forced, forbidden),
            default=lambda: _prices_tree_by_tree(graph, costs, forced, forbidden),
        )
    outer = minimum_spanning_tree(graph, prices, forced, forbidden | (prices == jnp.inf))

    # Only n−1 of the m interaction trees matter, so their edges are found in a second pass.
    def interaction_tree(edge: Array, row: Array) -> Array:
        tree = minimum_spanning_tree(graph, row, _through(edge, size, forced), forbidden)
        return jnp.where(edge < size, tree.indices, size)

    rows = take(costs, jnp.minimum(outer.indices, size - 1))
    return Interactions(outer, jax.vmap(interaction_tree)(outer.indices, rows))


def _through(edge: Array, size: int, forced: Array | None) -> Array:
    own = jnp.arange(size, dtype=edge.dtype) == edge
    return own if forced is None else own | forced


def _prices_tree_by_tree(
    graph: Graph, costs: Array, forced: Array | None, forbidden: Array
) -> Array:
    def price(edge: Array, row: Array) -> Array:
        return minimum_spanning_tree(graph, row, _through(edge, len(row), forced), forbidden).cost

    return jax.vmap(price)(jnp.arange(len(costs)), costs)


def _prices_by_elimination(
    graph: Graph, columns: Array, forced: Array | None, forbidden: Array
) -> Array:
    # Forced edges weigh −∞ so that every tree takes them; their true costs are added after.
    through = jnp.eye(len(columns), dtype=bool)
    fixed, count = jnp.diagonal(columns), jnp.ones(len(columns), int)
    if forced is not None:
        through |= forced[:, None]
        fixed = jnp.where(forced, 0, fixed) + jnp.sum(jnp.where(forced[:, None], columns, 0), 0)
        count = jnp.sum(forced) + ~forced
    weights = tree_weights(graph, jnp.where(through, -jnp.inf, columns), forbidden)
    free = jnp.sum(jnp.where(weights == -jnp.inf, 0, weights), axis=0)
    return jnp.where(jnp.sum(weights == -jnp.inf, axis=0) == count, free + fixed, jnp.inf)
