"""The loop's side of relax-and-cut: a pool of rows, and any side rows, dualised on a tree."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.layout import padded
from lagjax._bounds.linear.dualised import evaluation
from lagjax._bounds.linear.side_rows import Side
from lagjax._bounds.linear.slots import entries_of
from lagjax._bounds.parts import LoopFixings
from lagjax._core.relaxation import Evaluation
from subproblems.kernels import DualArray, EdgeArray, Scalar, add_gathered, leaf
from subproblems.scip.rows import Row
from subproblems.spanning_tree import Graph, minimum_spanning_tree


class Pool(NamedTuple):
    """The rows' nonzero entries, and their limits."""

    rows: Array
    edges: Array
    entries: Scalar
    limits: DualArray

    @classmethod
    def of(cls, rows: Sequence[Row], size: int, dtype: np.dtype) -> "Pool":
        """With room for `size` entries."""
        owners, edges = entries_of(rows)
        limits = np.array([row.limit for row in rows], dtype)
        count = np.uint32(len(edges))
        return cls(leaf(padded(owners, size)), leaf(padded(edges, size)), leaf(count), leaf(limits))

    def penalised(self, costs: EdgeArray, multipliers: DualArray) -> Array:
        return add_gathered(costs, self.edges, multipliers, self.rows, self.entries)

    def violation(self, chosen: EdgeArray) -> Array:
        limits = self.limits.astype(chosen.dtype)
        return add_gathered(-limits, self.rows, chosen, self.edges, self.entries)


class PooledRelaxation(NamedTuple):
    """The pool's multipliers come first, and then those of the side."""

    graph: Graph
    weights: EdgeArray
    side: Side | None = None
    pool: Pool | None = None
    fixings: LoopFixings | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        graph, costs, side, pool, fixings = self
        pooled, others = jnp.split(multipliers, [len(pool.limits) if pool else 0])
        if pool:
            costs = pool.penalised(costs, pooled)
        if side:
            costs = side.penalised(graph, costs, others)
        tree = minimum_spanning_tree(
            graph, costs, *(side.masks(fixings) if side else fixings or ())
        )
        parts = [pool.violation(tree.edges.astype(costs.dtype))] if pool else []
        if side:
            parts.append(side.violation(graph, tree, others))
        return evaluation(tree, self.weights, multipliers, jnp.concatenate(parts))

    def project(self, multipliers: DualArray) -> Array:
        return jnp.maximum(multipliers, 0)
