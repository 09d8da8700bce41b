"""Evaluate the Gilmore–Lawler bound: Algorithm 1 of Pereira, Gendreau and da Cunha (2015)."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from subproblems._xla.scalar import INDEX, cpu_or_default, take
from subproblems._xla.wrapping import EdgeArray, PairArray, as_floats, oracle, unless_rounded
from subproblems.spanning_tree import Graph, Tree, minimum_spanning_tree
from subproblems.spanning_tree._elimination import eliminated_trees
from subproblems.spanning_tree._graph import elimination_order

__all__ = ["Interactions", "forest_prices", "gilmore_lawler", "prepared", "prices_of"]

# Up to here the vector steps of elimination beat Prim's n² scalar ones.
_ELIMINATION_VERTICES = 64


class Interactions(NamedTuple):
    """The result holds the outer tree, and the interaction trees of its edges.

    Row i of `trees` lists the tree of the edge `outer.indices[i]`.

    >>> from subproblems.spanning_tree import build_graph
    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> costs = jnp.array([[1.0, 5, 2], [5, 1, 3], [2, 3, 1]])
    >>> gilmore_lawler(graph, costs).outer.edges.tolist()
    [True, False, True]
    """

    outer: Tree  # Its cost is the bound.
    trees: Array  # Row i lists the tree of the edge `outer.indices[i]`, padded in the same way.


def prepared(graph: Graph) -> Graph:
    """Prepare a graph so that a CPU finds many trees at once several times faster, to steer by.

    Those are the interaction trees, and those of a large `vmap` over costs alone.
    They take costs for tied that agree in all but their last log₂ m bits, so a price may be a
    little above the least, and is no bound.

    Returns:
        The same graph, with an order of elimination if it can use one.

    >>> from subproblems.spanning_tree import build_graph
    >>> prepared(build_graph(3, [(0, 1), (1, 2), (0, 2)])).vertex_capacity
    3
    """
    if graph.table is None or graph.vertex_capacity > _ELIMINATION_VERTICES:
        return graph
    return replace(graph, order=elimination_order(graph))


@oracle("costs", "transposed")
def gilmore_lawler(
    graph: Graph,
    costs: PairArray,
    forced: EdgeArray | None = None,
    forbidden: EdgeArray | None = None,
    *,
    transposed: PairArray | None = None,
) -> Interactions:
    """Price each edge e by the cheapest tree through it under row e of `costs`, then span.

    Args:
        graph: from `build_graph`.
        costs: m×m, with the edges' own costs on the diagonal.
        forced, forbidden: masks over the edges, which bind every tree.
        transposed: `costs.T`, if it is at hand. It saves a slow pass.

    Returns:
        The outer tree, whose cost is the bound, and the interaction trees of its edges.

    >>> from subproblems.spanning_tree import build_graph
    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> costs = jnp.array([[1.0, 5, 2], [5, 1, 3], [2, 3, 1]])
    >>> float(gilmore_lawler(graph, costs).outer.cost)
    6.0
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
    costs: PairArray,
    forced: EdgeArray | None = None,
    forbidden: EdgeArray | None = None,
    *,
    transposed: PairArray | None = None,
) -> Array:
    """Price each edge e by the cheapest tree through it under row e of `costs`.

    Args:
        graph: from `build_graph`.
        costs: m×m, with the edges' own costs on the diagonal.
        forced, forbidden: masks over the edges, which bind every tree.
        transposed: `costs.T`, if it is at hand. It saves a slow pass.

    Returns:
        The cost of each edge's interaction tree; infinite if it has none.

    >>> from subproblems.spanning_tree import build_graph
    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> costs = jnp.array([[1.0, 5, 2], [5, 1, 3], [2, 3, 1]])
    >>> prices_of(graph, costs).tolist()
    [3.0, 4.0, 3.0]
    """
    prices = _trees(graph, *_by_edge(costs, transposed), forced, forbidden)[1]
    return unless_rounded(prices, costs, graph.vertex_capacity)


@oracle("columns", "forests")
def forest_prices(
    graph: Graph,
    columns: Array,
    forests: Array,
    forced: EdgeArray | None = None,
    forbidden: EdgeArray | None = None,
) -> Array:
    """Price each forest by the cheapest tree through it.

    Args:
        graph: from `build_graph`.
        columns: m×k, a column of costs for each forest.
        forests: k rows of edge indices. Those past the last edge stand for none.
        forced, forbidden: masks over the edges, which bind every tree.

    Returns:
        The k costs.

    >>> from subproblems.spanning_tree import build_graph
    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> costs = jnp.array([[1.0, 5, 2], [5, 1, 3], [2, 3, 1]])
    >>> forest_prices(graph, costs[:, :1], jnp.array([[1]])).tolist()
    [6.0]
    """
    prices = _trees(graph, as_floats(columns), forests.astype(INDEX), forced, forbidden)[1]
    return unless_rounded(prices, columns, graph.vertex_capacity)


def _by_edge(costs: PairArray, transposed: PairArray | None) -> tuple[Array, Array]:
    columns = costs.T if transposed is None else transposed
    return as_floats(columns), jnp.arange(len(costs), dtype=INDEX)[:, None]


def _trees(
    graph: Graph,
    columns: Array,
    forests: Array,
    forced: EdgeArray | None,
    forbidden: EdgeArray | None,
) -> tuple[Array, Array]:
    """Return each column's cheapest tree through its forest, as indices, and the tree's cost."""
    edges = jnp.arange(len(columns), dtype=INDEX)
    padding = edges >= graph.num_edges
    barred = padding if forbidden is None else forbidden | padding
    needed = jnp.zeros_like(padding) if forced is None else forced

    def tree_by_tree() -> tuple[Array, Array]:
        def one(column: Array, forest: Array) -> tuple[Array, Array]:
            in_forest = (edges[None] == forest[:, None]).any(axis=0)
            return minimum_spanning_tree(graph, column, in_forest | needed, barred)[1:]

        return jax.vmap(one, (1, 0), (1, 0))(columns, forests)

    def by_elimination() -> tuple[Array, Array]:
        trees, exist = eliminated_trees(graph, columns, forests, needed, barred)
        trees = trees[-graph.vertex_capacity :]  # The first row is empty.
        costs = jnp.take_along_axis(columns, trees, 0, mode="fill", fill_value=0)
        return trees, jnp.where(exist, costs.sum(axis=0), jnp.inf)

    if graph.order is None:
        return tree_by_tree()
    return cpu_or_default(cpu=by_elimination, default=tree_by_tree)
