"""`dual` for the methods that dualise rows Ax ≤ b on a spanning tree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lagjax._bounds.traceable import (
    Costs,
    Scaled,
    Traceable,
    final_primal,
    first_positive,
    nonnegative,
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
from subproblems.support import sparse
from subproblems.support.shapes import Matrix, PerRow, Vector

_BLOCK = 2**16  # numbers certified at once, so that they stay in the cache
_MOST_VERTICES_TO_ELIMINATE = 48
_LEAST_NORMAL = np.finfo(float).smallest_normal  # a product may underflow


class TracedRows(Traceable):
    """There is a multiplier for each row of `matrix`."""

    def __init__(
        self,
        problem: Problem,
        matrix: "sparse.csr_array",
        limits: PerRow,
        rule: Rule | None,
        relaxation: Callable[[Graph, EdgeArray], Evaluator],
        factors: PerRow | None = None,
    ) -> None:
        """The relaxation's rows are these divided by `factors`."""
        self.problem = problem
        self.shape = (len(limits),)
        self.default_rule = rule
        self._limits = np.asarray(limits, float)
        self._relaxation = relaxation
        self._factors = factors
        self._exact = build_graph(problem.num_vertices, problem.edges)
        self._steering = self._exact
        if problem.num_vertices <= _MOST_VERTICES_TO_ELIMINATE:
            dense = build_graph(problem.num_vertices, problem.edges, kernel="dense")
            self._steering = prepared(dense)
        self._columns = sparse.csr_array(matrix.T)
        self._is_unit = bool(np.all(matrix.data == 1))
        # Any other entry brings a product.
        self._roundings = np.diff(self._columns.indptr) * (1 if self._is_unit else 2)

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
        return self._held(multipliers) / scale

    def decode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        if self._factors is None:
            return multipliers * scale
        return multipliers * scale / jnp.asarray(self._factors, scale.dtype)

    def slopes(self, state: State) -> Costs:
        return Costs(final_primal(state))

    def evaluate(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """The tree stays optimal nearby, and for one tree the function is linear."""
        multipliers = self._held(multipliers)
        weights, fixed = lax.stop_gradient((costs.weights, multipliers))
        found = self._relaxation(jax.tree.map(jnp.asarray, self._exact), weights).evaluate(fixed)
        cost = jnp.sum(jnp.where(found.primal, costs.weights, 0))
        return cost + jnp.sum(found.subgradient * multipliers)

    def certify(self, weights: Matrix, pair_costs: np.ndarray | None, rows: np.ndarray) -> Vector:
        step = max(_BLOCK // (weights.shape[1] + rows.shape[1]), 1)
        blocks = (slice(first, first + step) for first in range(0, len(weights), step))
        return np.concatenate([self._certify(weights[at], rows[at]) for at in blocks])

    def _certify(self, weights: Matrix, multipliers: Matrix) -> Vector:
        multipliers = np.maximum(multipliers, 0)
        penalties = sizes = (self._columns @ multipliers.T).T
        credit = multipliers * self._limits
        credit_sizes = np.abs(credit)
        if not self._is_unit:
            sizes = (abs(self._columns) @ multipliers.T).T + _LEAST_NORMAL
            credit_sizes += _LEAST_NORMAL
        roundings = self._roundings * (sizes > 0)
        prices = lowered(weights + penalties, np.abs(weights) + sizes, roundings)
        terms = np.hstack([self._tree_terms(prices), lowered(-credit, credit_sizes, 1)])
        bounds = np.where(prices.min(axis=1) > -np.inf, row_sums_down(terms), -np.inf)
        return np.maximum(bounds, row_sums_down(self._tree_terms(weights)))

    def _tree_terms(self, costs: Matrix) -> Matrix:
        """For each row, numbers that add up to its cheapest tree."""
        problem = self.problem
        required = problem._choice.base_fixings(problem.num_edges).forced
        if not required.any():
            return tree_weights(problem.num_vertices, problem.edges, costs)
        found = tree_weights(
            problem.num_vertices, problem.edges, np.where(required, -np.inf, costs)
        )
        return np.hstack([np.where(found == -np.inf, 0, found), costs[:, required]])

    def _held(self, multipliers: DualArray) -> DualArray:
        valid = nonnegative(multipliers)
        return valid if self._factors is None else valid * jnp.asarray(self._factors, valid.dtype)
