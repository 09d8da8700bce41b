"""Replacement costs: what it adds to the cheapest tree to change one edge's membership."""

import jax
import jax.numpy as jnp
from jax import Array

from subproblems._arguments import as_floats, oracle, unless_rounded
from subproblems._scalar import INDEX
from subproblems.spanning_tree._graph import Graph
from subproblems.spanning_tree._oracle import minimum_spanning_tree


@oracle("costs", "edges")
def replacement_costs(graph: Graph, costs: Array, tree: Array, edges: Array) -> Array:
    """For each of `edges`, the rise from forbidding it if it is in the minimum `tree` (a mask),
    and from forcing it if not. It is infinite for a bridge."""
    floats = as_floats(costs)

    def rise(edge: Array) -> Array:
        own = jnp.arange(len(costs), dtype=INDEX) == edge.astype(INDEX)
        other = minimum_spanning_tree(graph, costs, own & ~tree, own & tree)
        # The edges that both trees have are left out, so that their costs drown nothing.
        changes = jnp.where(other.edges == tree, 0, jnp.where(tree, -floats, floats))
        return jnp.where(other.cost == jnp.inf, jnp.inf, jnp.sum(changes))

    return unless_rounded(jnp.maximum(jax.vmap(rise)(edges), 0), costs, graph.vertex_capacity)
