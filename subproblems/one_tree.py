"""Find minimum 1-trees (Held and Karp, 1970) under `jit` and `vmap`."""

import jax.numpy as jnp
from jax import Array

from subproblems._xla.scalar import first_least
from subproblems._xla.wrapping import EdgeArray, Scalar, oracle
from subproblems.spanning_tree import Graph, Tree, minimum_spanning_tree
from subproblems.spanning_tree._graph import ordering_keys
from subproblems.spanning_tree._margins import tree_margins
from subproblems.subset import Choice, choice, exchange_margins, fixed_masks, in_order

__all__ = ["minimum_one_tree"]


@oracle("costs")
def minimum_one_tree(
    graph: Graph,
    costs: EdgeArray,
    forced: EdgeArray | None = None,
    forbidden: EdgeArray | None = None,
) -> Choice:
    """Find the cheapest spanning tree of all vertices but 0, with two edges at vertex 0.

    Args:
        graph: from `spanning_tree.build_graph`.
        costs: one for each edge, padding included.
        forced, forbidden: masks of the edges that it must and must not have.

    Returns:
        The 1-tree. Its cost is infinite if there is none.

    >>> from subproblems.spanning_tree import build_graph
    >>> graph = build_graph(4, [(0, 1), (0, 2), (0, 3), (1, 2), (2, 3)])
    >>> float(minimum_one_tree(graph, jnp.array([1.0, 2, 4, 8, 16])).cost)
    27.0
    """
    forced, forbidden = fixed_masks(costs, (len(graph.tails) - 1,), forced, forbidden)
    return _with_parts(graph, costs, forced, forbidden)[0]


def _with_parts(
    graph: Graph, costs: EdgeArray, forced: EdgeArray, forbidden: EdgeArray
) -> tuple[Choice, Tree, EdgeArray]:
    """Return the 1-tree, the spanning tree within it, and the mask of the edges at vertex 0."""
    star = ((graph.tails == 0) != (graph.heads == 0))[:-1]
    keys = ordering_keys(costs, forced, forbidden | ~star)
    first = _only_least(keys)
    second = _only_least(jnp.where(first, keys[-1], keys))
    # With just one of its edges, vertex 0 is a leaf of a spanning tree.
    tree = minimum_spanning_tree(graph, costs, forced & ~star, forbidden | (star & ~first[:-1]))
    exists = (tree.cost < jnp.inf) & jnp.any(second[:-1] & star)
    chosen = tree.edges | (second[:-1] & star)
    return choice(chosen, costs, forced, forbidden, exists), tree, star


def one_tree_margins(
    graph: Graph, costs: EdgeArray, forced: EdgeArray, forbidden: EdgeArray, ceiling: Scalar
) -> tuple[Choice, EdgeArray]:
    """Return the cheapest 1-tree, and what it adds to decide each free edge the other way."""
    one_tree, tree, star = _with_parts(graph, costs, forced, forbidden)
    order = in_order(costs, forced, forbidden)
    at_zero = exchange_margins(jnp.where(star, order, jnp.inf), one_tree.chosen & star)
    others = tree_margins(
        graph, jnp.where(star, jnp.inf, order), tree.indices, ceiling - one_tree.cost
    )
    return one_tree, jnp.where(star, at_zero, others)


def _only_least(keys: Array) -> Array:
    """Mark the least key. Nothing is marked if all are as large as the last, which is no edge's."""
    place = first_least(keys)
    return (jnp.arange(len(keys), dtype=place.dtype) == place) & (keys < keys[-1])
