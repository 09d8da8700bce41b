"""The minimum spanning tree oracle: one entry for both kernels."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from subproblems._xla.scalar import INDEX, cpu_or_default, on_one_cpu, one_kernel, take
from subproblems._xla.traced import EdgeArray, PyTree
from subproblems._xla.wrapping import as_floats, oracle
from subproblems.spanning_tree._boruvka import boruvka
from subproblems.spanning_tree._elimination import eliminated_trees
from subproblems.spanning_tree._graph import Graph, edge_keys
from subproblems.spanning_tree._prim import prim

_LEAST_FOR_ELIMINATION = 32  # trees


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
    serial = partial(boruvka, serial=True) if graph.table is None else prim
    # Prim's n steps would each be a launch of their own on a GPU, and Borůvka takes log n.
    parallel = partial(boruvka, serial=False)
    keys = edge_keys(costs, forced, forbidden)
    return cpu_or_default(graph, keys, cpu=one_kernel(serial), default=parallel)


@custom_vmap
def _steering_indices(graph: Graph, costs: EdgeArray) -> Array:
    return _indices(graph, costs)


@_steering_indices.def_vmap
def _many_on_one_graph(
    size: int, batched: PyTree, graph: Graph, costs: Array
) -> tuple[Array, bool]:
    """Elimination puts each tree in a vector lane of its own."""
    own_graphs = any(jax.tree.leaves(batched[0]))
    tree_by_tree = jax.vmap(
        _indices, tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
    )
    if own_graphs or size < _LEAST_FOR_ELIMINATION or not on_one_cpu():
        return tree_by_tree(graph, costs), True

    def by_elimination(graph: Graph, costs: Array) -> Array:
        nothing = jnp.zeros(costs.shape[1], bool)
        no_forests = jnp.full((size, 1), costs.shape[1], INDEX)
        trees, _ = eliminated_trees(graph, costs.T, no_forests, nothing, nothing)
        return trees[-graph.vertex_capacity :].T

    return cpu_or_default(graph, costs, cpu=by_elimination, default=tree_by_tree), True
