"""Replacement costs: what it adds to the cheapest tree to change one edge's membership."""

import jax
import jax.numpy as jnp
from jax import Array

from subproblems._xla.scalar import INDEX
from subproblems._xla.traced import EdgeArray, Scalar
from subproblems._xla.wrapping import as_floats, oracle, unless_rounded
from subproblems.spanning_tree._graph import Graph
from subproblems.spanning_tree._minimum import minimum_spanning_tree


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
        own = jnp.arange(len(costs), dtype=INDEX) == edge.astype(INDEX)
        other = minimum_spanning_tree(graph, costs, own & ~tree, own & tree)
        # The edges that both trees have are left out, so that their costs drown nothing.
        changes = jnp.where(other.edges == tree, 0, jnp.where(tree, -floats, floats))
        return jnp.where(other.cost == jnp.inf, jnp.inf, jnp.sum(changes))

    return unless_rounded(jnp.maximum(jax.vmap(rise)(edges), 0), costs, graph.vertex_capacity)
