"""`dual` for the methods that dualise rows Ax ≤ b on a spanning tree."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.sparse import csr_array

from lagjax._bounds.traceable import (
    Costs,
    Scaled,
    Traceable,
    final_primal,
    first_positive,
    ordered_spread,
)
from lagjax._core.loop import State
from lagjax._core.relaxation import Evaluator
from lagjax._problems import Problem
from lagjax._util.rounding import lowered, row_sums_down
from lagjax.rules import Rule
from subproblems.gilmore_lawler import prepared
from subproblems.kernels import DualArray, EdgeArray, Scalar
from subproblems.spanning_tree import Graph, build_graph, minimum_spanning_tree
from subproblems.stacked_trees import tree_weights
from subproblems.support.shapes import Matrix, PerRow, Vector

_BLOCK = 2**16  # numbers certified at once, so that they stay in the cache
_MOST_VERTICES_TO_ELIMINATE = 48


class TracedRows(Traceable):
    """There is a multiplier for each of the `rows`, which list their edges."""

    def __init__(
        self,
        problem: Problem,
        rows: Sequence[Sequence[int]],
        limits: PerRow,
        rule: Rule | None,
        relaxation: Callable[[Graph, EdgeArray], Evaluator],
    ) -> None:
        self.problem = problem
        self.shape = (len(rows),)
        self.default_rule = rule
        self._limits = np.asarray(limits, float)
        self._relaxation = relaxation
        self._exact = build_graph(problem.num_vertices, problem.edges)
        self._steering = self._exact
        if problem.num_vertices <= _MOST_VERTICES_TO_ELIMINATE:
            dense = build_graph(problem.num_vertices, problem.edges, kernel="dense")
            self._steering = prepared(dense)
        edges = np.array([edge for row in rows for edge in row], int)
        owners = np.arange(len(rows)).repeat([len(row) for row in rows])
        size = problem.num_edges, len(rows)
        self._columns = csr_array((np.ones(len(edges)), (edges, owners)), shape=size)  # Aᵀ
        self._terms = np.bincount(edges, minlength=problem.num_edges)

    def scaled(self, costs: Costs) -> Scaled:
        """As `linear_units` does on the host."""
        weights = costs.weights
        count = self.problem._count
        cheap = -lax.top_k(-weights, min(3 * count, len(weights)))[0]
        scale = first_positive(ordered_spread(cheap), jnp.ptp(weights), jnp.abs(weights[0]))
        graph = jax.tree.map(jnp.asarray, self._steering)
        # Elimination sees only the leading digits, so those that all weights share must go first.
        shift = cheap[0] + minimum_spanning_tree(graph, weights - cheap[0]).cost / count - scale
        return Scaled(self._relaxation(graph, (weights - shift) / scale), scale, count * shift)

    def encode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        return _nonnegative(multipliers) / scale

    def decode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        return multipliers * scale

    def slopes(self, state: State) -> Costs:
        return Costs(final_primal(state))

    def evaluate(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """The tree stays optimal nearby, and for one tree the function is linear."""
        multipliers = _nonnegative(multipliers)
        weights, fixed = lax.stop_gradient((costs.weights, multipliers))
        found = self._relaxation(jax.tree.map(jnp.asarray, self._exact), weights).evaluate(fixed)
        cost = jnp.sum(jnp.where(found.primal, costs.weights, 0))
        return cost + jnp.sum(found.subgradient * multipliers)

    def certify(self, weights: Matrix, pair_costs: np.ndarray | None, rows: np.ndarray) -> Vector:
        step = max(_BLOCK // (weights.shape[1] + rows.shape[1]), 1)
        blocks = (slice(first, first + step) for first in range(0, len(weights), step))
        return np.concatenate([self._certify(weights[at], rows[at]) for at in blocks])

    def _certify(self, weights: Matrix, multipliers: Matrix) -> Vector:
        size = self.problem.num_vertices
        edges = self.problem.edges
        multipliers = np.maximum(multipliers, 0)
        penalties = (self._columns @ multipliers.T).T
        roundings = self._terms * (penalties > 0)
        prices = lowered(weights + penalties, np.abs(weights) + penalties, roundings)
        credit = multipliers * self._limits
        terms = np.hstack([tree_weights(size, edges, prices), lowered(-credit, credit, 1)])
        trivial = row_sums_down(tree_weights(size, edges, weights))
        return np.maximum(row_sums_down(terms), trivial)


def _nonnegative(multipliers: DualArray) -> DualArray:
    """Unlike `maximum`, it keeps the whole gradient at 0, and clears NaN."""
    return jnp.where(multipliers >= 0, multipliers, 0)
