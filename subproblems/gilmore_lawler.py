"""The Gilmore–Lawler evaluation: Algorithm 1 of Pereira, Gendreau and da Cunha (2015)."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from subproblems._arguments import as_floats, oracle, unless_rounded
from subproblems._scalar import INDEX, take
from subproblems.spanning_tree import Graph, Tree, minimum_spanning_tree
from subproblems.spanning_tree._elimination import eliminated_trees
from subproblems.spanning_tree._order import elimination_order

__all__ = ["Interactions", "forest_prices", "gilmore_lawler", "prepared", "prices_of"]

# Up to here the vector steps of elimination beat Prim's n² scalar ones.
_ELIMINATION_VERTICES = 64


class Interactions(NamedTuple):
    """The outer tree, and the interaction trees of its edges."""

    outer: Tree  # its cost is the bound
    trees: Array  # row i: the indices of the tree of edge outer.indices[i], padded in the same way


def prepared(graph: Graph) -> Graph:
    """`graph`, for interaction trees that a CPU finds several times faster, to steer by.

    They take costs for tied that agree in all but their last log₂ m bits, so a price may be a
    little above the least, and is no bound.
    """
    if graph.table is None or graph.vertex_capacity > _ELIMINATION_VERTICES:
        return graph
    return replace(graph, order=elimination_order(graph))


@oracle("costs", "transposed")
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
    trees, prices = _trees(graph, *_by_edge(costs, transposed), forced, forbidden)
    outer = minimum_spanning_tree(graph, prices, forced, prices == jnp.inf)
    owners = outer.indices[:, None]
    chosen = take(trees.T, jnp.minimum(outer.indices, size - 1))
    outer = outer._replace(cost=unless_rounded(outer.cost, costs, graph.vertex_capacity**2))
    return Interactions(outer, jnp.where(owners < size, chosen, size))


@oracle("costs", "transposed")
def prices_of(
    graph: Graph,
    costs: Array,
    forced: Array | None = None,
    forbidden: Array | None = None,
    *,
    transposed: Array | None = None,
) -> Array:
    """The cost of each edge's interaction tree; infinite if it has none."""
    prices = _trees(graph, *_by_edge(costs, transposed), forced, forbidden)[1]
    return unless_rounded(prices, costs, graph.vertex_capacity)


@oracle("columns", "forests")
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
    prices = _trees(graph, as_floats(columns), forests.astype(INDEX), forced, forbidden)[1]
    return unless_rounded(prices, columns, graph.vertex_capacity)


def _by_edge(costs: Array, transposed: Array | None) -> tuple[Array, Array]:
    columns = costs.T if transposed is None else transposed
    return as_floats(columns), jnp.arange(len(costs), dtype=INDEX)[:, None]


def _trees(
    graph: Graph, columns: Array, forests: Array, forced: Array | None, forbidden: Array | None
) -> tuple[Array, Array]:
    """Each column's tree, as a column of indices, and its cost."""
    edges = jnp.arange(len(columns), dtype=INDEX)
    padding = edges >= graph.num_edges
    barred = padding if forbidden is None else forbidden | padding
    needed = jnp.zeros_like(padding) if forced is None else forced

    def tree_by_tree() -> tuple[Array, Array]:
        def one(column: Array, forest: Array) -> tuple[Array, Array]:
            own = (edges[None] == forest[:, None]).any(axis=0)
            return minimum_spanning_tree(graph, column, own | needed, barred)[1:]

        return jax.vmap(one, (1, 0), (1, 0))(columns, forests)

    def by_elimination() -> tuple[Array, Array]:
        trees, exist = eliminated_trees(graph, columns, forests, needed, barred)
        trees = trees[-graph.vertex_capacity :]  # the first row is empty
        costs = jnp.take_along_axis(columns, trees, 0, mode="fill", fill_value=0)
        return trees, jnp.where(exist, costs.sum(axis=0), jnp.inf)

    if graph.order is None:
        return tree_by_tree()
    return lax.platform_dependent(cpu=by_elimination, default=tree_by_tree)
