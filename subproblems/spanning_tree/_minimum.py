"""The minimum spanning tree oracle: one entry for both kernels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from subproblems._xla.scalar import INDEX, by_platform, take
from subproblems._xla.traced import EdgeArray
from subproblems._xla.wrapping import as_floats, oracle
from subproblems.spanning_tree._boruvka import boruvka
from subproblems.spanning_tree._graph import Graph, edge_keys
from subproblems.spanning_tree._prim import prim


class Tree(NamedTuple):
    """A spanning tree, in two forms. Under `jit`, the one that is not used costs nothing.

    It has a mask `edges`, the same edges as `indices`, and their `cost`.

    >>> graph = build_graph(3, [(0, 1), (1, 2), (0, 2)])
    >>> minimum_spanning_tree(graph, jnp.array([1.0, 2, 4])).edges.tolist()
    [True, True, False]
    """

    edges: Array  # a mask
    indices: Array  # one per vertex, in no order, padded with the length of the mask
    cost: Array  # infinite if no tree respects the fixed edges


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
    kernel = boruvka if graph.table is None else prim
    indices = by_platform(kernel, graph, edge_keys(costs, forced, forbidden))
    edges = jnp.zeros(len(costs) + 1, bool).at[indices].set(True, mode="promise_in_bounds")[:-1]
    feasible = jnp.sum(indices < len(costs), dtype=INDEX) == graph.num_vertices - 1
    if forced is not None:
        feasible &= jnp.all(edges | ~forced)
    cost = jnp.sum(take(jnp.pad(as_floats(costs), (0, 1)), indices))
    return Tree(edges, indices, jnp.where(feasible, cost, jnp.inf))
