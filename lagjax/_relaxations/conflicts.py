"""`conflicts`: the rows x_e + x_f ≤ 1 of the conflicting pairs, dualised."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._problems import ConflictTree
from lagjax._relaxations.linear import LinearFormulation, evaluation
from lagjax._relaxations.padding import capacity, padded
from lagjax._relaxations.protocol import Evaluation
from subproblems._scalar import take
from subproblems._sums import add_at_ends
from subproblems.spanning_tree import Graph, build_graph, minimum_spanning_tree


class _Relaxation(NamedTuple):
    graph: Graph
    weights: Any
    first: Any
    second: Any
    count: Any

    def evaluate(self, multipliers: Array) -> Evaluation:
        costs = add_at_ends(self.weights, self.first, self.second, multipliers, self.count)
        tree = minimum_spanning_tree(self.graph, costs)
        chosen = tree.edges.astype(costs.dtype)
        violation = take(chosen, self.first) + take(chosen, self.second) - 1
        real = jnp.arange(len(multipliers), dtype=self.count.dtype) < self.count
        return evaluation(tree, self.weights, multipliers, jnp.where(real, violation, 0))

    def project(self, multipliers: Array) -> Array:
        return jnp.maximum(multipliers, 0)


class Conflicts(LinearFormulation):
    method = "conflicts"
    problem: ConflictTree

    def __init__(self, problem: ConflictTree, dtype: np.dtype | None) -> None:
        super().__init__(problem, dtype)
        self.shape = (len(problem.conflicts),)
        self.row_capacity = capacity(len(problem.conflicts), 256)
        # Beside many conflicts, a larger graph costs little, and makes for fewer buckets.
        edges = capacity(problem.num_edges, max(128, min(self.row_capacity // 4, 2048)))
        self.sizes = capacity(problem.num_vertices, min(edges // 4, 512)), edges
        self.bucket = self.sizes, self.row_capacity
        self.numbers_per_run = 8 * (self.row_capacity + edges)

    def relaxation(self) -> _Relaxation:
        problem = self.problem
        graph = build_graph(problem.num_vertices, problem.edges, capacity=self.sizes)
        first, second = padded(problem.conflicts.T.astype(np.uint32), 2, self.row_capacity)
        weights = self._weights(slice(None), self.sizes[1])
        return _Relaxation(graph, weights, first, second, np.uint32(self.shape[0]))

    def _penalties(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends, size = self.problem.conflicts.ravel(), self.problem.num_edges
        return np.bincount(ends, multipliers.repeat(2), size), np.bincount(ends, minlength=size)

    def _limits(self) -> int:
        return 1
