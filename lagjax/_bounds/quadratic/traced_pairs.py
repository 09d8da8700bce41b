"""`dual` for `gl` and `rlt`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from lagjax._bounds.formulation import Formulation
from lagjax._bounds.quadratic.transfers import tree_cost
from lagjax._bounds.traceable import (
    Costs,
    Scaled,
    Traceable,
    certified_as_for_bound,
    first_positive,
    is_closed,
    traced_spread,
)
from lagjax._core.loop import State
from lagjax._core.relaxation import Evaluation
from lagjax._problems import Problem
from subproblems.gilmore_lawler import gilmore_lawler, prepared
from subproblems.kernels import DualArray, PairArray, Scalar
from subproblems.spanning_tree import Graph, build_graph
from subproblems.support.shapes import Matrix, Vector

_SAMPLE = 512


class _Relaxation(NamedTuple):
    """Its primal point is all of y, with x on the diagonal, since that is the gradient."""

    graph: Graph
    costs: PairArray  # with the weights on the diagonal

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        outer, trees = gilmore_lawler(self.graph, self.costs + multipliers)
        marks = jnp.zeros_like(self.costs).at[outer.indices[:, None], trees].set(1, mode="drop")
        return Evaluation(outer.cost, marks - marks.T, marks, tree_cost(self.costs, outer.indices))

    def project(self, multipliers: DualArray) -> DualArray:
        return multipliers


class TracedPairs(Traceable):
    def __init__(self, build: Callable[..., Formulation], problem: Problem) -> None:
        """`build` is the method's own formulation, which certifies."""
        formulation = build(problem, None)
        self.problem = problem
        self.shape = formulation.shape
        self.default_rule = formulation.default_rule
        self.takes_rules = formulation.takes_rules
        self._build = build
        dense = problem.num_vertices**2 < 64 * problem.num_edges
        self._graph = build_graph(
            problem.num_vertices, problem.edges, kernel="dense" if dense else "sparse"
        )
        self._steering = prepared(self._graph)
        rows, columns = np.random.default_rng(0).integers(problem.num_edges, size=(2, _SAMPLE))
        distinct = (rows != columns) | (problem.num_edges == 1)
        self._sample = rows[distinct], columns[distinct]

    def scaled(self, costs: Costs) -> Scaled:
        matrix, scale, offset = self._scaled_costs(costs)
        return Scaled(_Relaxation(self._steering, matrix), scale, offset)

    def _scaled_costs(self, costs: Costs) -> tuple[PairArray, Scalar, Scalar]:
        """As `Reformulation` does on the host."""
        pair_costs = _pair_costs(costs)
        own = costs.weights + pair_costs.diagonal()
        symmetric = (pair_costs + pair_costs.T) / 2
        sample = symmetric[self._sample]
        scale = first_positive(traced_spread(sample), traced_spread(own))
        pair_shift = jnp.sort(sample)[len(sample) // 50]
        own_shift = own.min() - scale
        shifted = jnp.fill_diagonal(symmetric - pair_shift, own - own_shift, inplace=False)
        count = self.problem._count
        offset = count * own_shift + count * (count - 1) * pair_shift
        return shifted / scale, scale, offset

    def start(self, costs: Costs, scale: Scalar) -> DualArray:
        """`gl` takes the costs as they are given."""
        return _symmetrising(costs) if self.default_rule else jnp.zeros(self.shape, scale.dtype)

    def encode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        return ((multipliers - multipliers.T) / 2 - _symmetrising(costs)) / scale

    def decode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        return multipliers * scale + _symmetrising(costs)

    def slopes(self, state: State) -> Costs:
        tree = state.memory.incumbent.diagonal()
        marks = jnp.where(is_closed(state), jnp.outer(tree, tree), state.memory.primal)
        # With the best transfers, a pair's two costs count only through their sum.
        if self.problem._pair_costs is None:
            return Costs(marks.diagonal())
        return Costs(marks.diagonal(), (marks + marks.T) / 2 if self.default_rule else marks)

    def evaluate(self, costs: Costs, multipliers: DualArray) -> Scalar:
        total = self._moved(costs, multipliers)
        fixed = lax.stop_gradient(total)
        marks = _Relaxation(self._graph, fixed).evaluate(jnp.zeros_like(fixed)).primal
        return jnp.sum(marks * total)

    def _moved(self, costs: Costs, transfers: PairArray) -> PairArray:
        return _pair_costs(costs) + jnp.diag(costs.weights) + (transfers - transfers.T) / 2

    def certify(self, weights: Matrix, pair_costs: np.ndarray | None, rows: np.ndarray) -> Vector:
        return certified_as_for_bound(self._build, self.problem, weights, pair_costs, rows)


def _pair_costs(costs: Costs) -> PairArray:
    if costs.pair_costs is None:
        return jnp.zeros(costs.weights.shape * 2, costs.weights.dtype)
    return costs.pair_costs


def _symmetrising(costs: Costs) -> PairArray:
    return (_pair_costs(costs).T - _pair_costs(costs)) / 2
