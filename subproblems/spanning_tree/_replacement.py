"""Replacement costs: what it adds to the cheapest tree to change one edge's membership."""

import jax
import jax.numpy as jnp
from jax import Array

from subproblems.spanning_tree._graph import Graph
from subproblems.spanning_tree._oracle import minimum_spanning_tree


@jax.jit
def replacement_costs(graph: Graph, costs: Array, tree: Array, edges: Array) -> Array:
    """For each of `edges`, the rise from forbidding it if it is in the minimum `tree` (a mask),
    and from forcing it if not. It is infinite for a bridge."""
    base = jnp.sum(jnp.where(tree, costs, 0))

    def rise(edge: Array) -> Array:
        own = jnp.arange(len(costs)) == edge
        return minimum_spanning_tree(graph, costs, own & ~tree, own & tree).cost - base

    return jnp.maximum(jax.vmap(rise)(edges), 0)
