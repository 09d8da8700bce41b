"""The easy sets as pytrees, behind one interface for `jit` and `vmap`."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from subproblems import gilmore_lawler as pairs
from subproblems.kernels import INDEX, EdgeArray, PairArray, Scalar, VertexArray, leaf, take
from subproblems.spanning_tree import (
    Graph,
    Tree,
    add_degrees,
    build_graph,
    build_graphs,
    minimum_spanning_tree,
    replacement_costs,
)
from subproblems.support.shapes import Edges, Mask

Solution: TypeAlias = Tree  # a mask, the indices in it padded with its length, and the cost
Masks: TypeAlias = tuple[EdgeArray, EdgeArray | None]  # the forced edges, and the forbidden ones


class TracedSubsets(NamedTuple):
    real: EdgeArray  # not padding
    size: Scalar | None  # of every solution

    def argmin(self, costs: EdgeArray, fixings: Masks | None = None) -> Solution:
        forced, forbidden = fixings or (jnp.zeros(len(costs), bool), None)
        allowed = self.real if forbidden is None else self.real & ~forbidden
        order = jnp.where(forced, -jnp.inf, jnp.where(allowed, costs, jnp.inf))
        chosen = order < 0
        if self.size is not None:
            first = jnp.arange(len(costs), dtype=self.size.dtype) < self.size
            chosen = jnp.zeros_like(chosen).at[jnp.argsort(order)].set(first)
        indices = jnp.where(chosen, jnp.arange(len(costs), dtype=INDEX), len(costs))
        is_possible = jnp.all(jnp.where(chosen, allowed, ~forced))
        return Tree(chosen, indices, jnp.where(is_possible, jnp.sum(costs, where=chosen), jnp.inf))


class TracedTrees(NamedTuple):
    graph: Graph
    required: EdgeArray | None = None

    def argmin(self, costs: EdgeArray, fixings: Masks | None = None) -> Solution:
        return minimum_spanning_tree(self.graph, costs, *self._masks(fixings))

    def replacement_costs(self, costs: EdgeArray, tree: EdgeArray, edges: Array) -> Array:
        return replacement_costs(self.graph, costs, tree, edges)

    # For rows over the vertices.

    def at_ends(self, values: VertexArray) -> Array:
        return (take(values, self.graph.tails) + take(values, self.graph.heads))[:-1]

    def add_degrees(self, totals: VertexArray, solution: Solution) -> Array:
        return add_degrees(totals, self.graph, solution)

    # For pair costs.

    @property
    def edges_in_tree(self) -> Scalar:
        return self.graph.num_vertices - 1

    def eliminating(self) -> "TracedTrees":
        """For many trees of one small graph. It sees only the costs' leading digits."""
        return self._replace(graph=pairs.prepared(self.graph))

    def gilmore_lawler(
        self, costs: PairArray, fixings: Masks | None = None, transposed: PairArray | None = None
    ) -> pairs.Interactions:
        return pairs.gilmore_lawler(self.graph, costs, *self._masks(fixings), transposed=transposed)

    def edge_prices(self, costs: PairArray) -> Array:
        return pairs.prices_of(self.graph, costs, *self._masks(None))

    def forest_prices(self, columns: Array, forests: Array, fixings: Masks | None) -> Array:
        return pairs.forest_prices(self.graph, columns, forests, *self._masks(fixings))

    def _masks(self, fixings: Masks | None) -> tuple[EdgeArray | None, EdgeArray | None]:
        forced, forbidden = fixings or (None, None)
        if forced is None or self.required is None:
            return (self.required if forced is None else forced), forbidden
        return forced | self.required, forbidden


TracedOracle: TypeAlias = TracedTrees | TracedSubsets


def traced_trees(
    vertices: int,
    edges: Edges,
    sizes: tuple[int, int],
    required: Mask | None,
    kernel: Literal["auto", "dense", "sparse"],
) -> TracedTrees:
    graph = build_graph(vertices, edges, capacity=sizes, kernel=kernel)
    return TracedTrees(graph, None if required is None else leaf(np.asarray(required)))


def all_traced_trees(
    vertices: Sequence[int], edges: Sequence[Edges], sizes: tuple[int, int]
) -> list[TracedTrees]:
    return list(map(TracedTrees, build_graphs(vertices, edges, sizes)))
