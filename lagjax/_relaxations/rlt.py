"""`gl` and `rlt`: the Gilmore–Lawler bound, and its best reformulation.

Moving cost from the pair (e, f) to (f, e) changes no tree's cost. The multipliers are these
transfers, an antisymmetric matrix: they dualise y_ef = y_fe (Pereira, Gendreau and da Cunha,
2015, §3.1).
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._problems import QuadraticTree
from lagjax._relaxations.formulation import Formulation
from lagjax._relaxations.padding import capacity, padded
from lagjax._relaxations.protocol import Evaluation
from lagjax._relaxations.units import Units, choose_dtype, spread
from lagjax._rounding import lowered, sum_down
from lagjax.rules import Momentum, Rule
from subproblems.gilmore_lawler import gilmore_lawler
from subproblems.spanning_tree import Graph, build_graph
from subproblems.spanning_tree._host import forced_tree_weights, spanning_forest

_SAMPLE = 10_000


class _Relaxation(NamedTuple):
    graph: Graph
    costs: Any  # symmetric, with the weights on the diagonal

    def evaluate(self, multipliers: Array) -> Evaluation:
        costs, transposed = self.costs + multipliers, self.costs - multipliers
        outer, trees = gilmore_lawler(self.graph, costs, transposed=transposed)
        # Padding indices lie outside the matrix, so they are dropped, or read as zero.
        rows = jnp.broadcast_to(outer.indices[:, None], trees.shape)
        entries = jnp.stack([rows, trees]), jnp.stack([trees, rows])
        signs = jnp.array([1, -1], costs.dtype)[:, None, None]
        asymmetry = jnp.zeros_like(costs).at[entries].add(signs, mode="drop")
        cost = jnp.sum(self.costs.at[rows, rows.T].get(mode="fill", fill_value=0))
        return Evaluation(outer.cost, asymmetry, outer.edges, cost)

    def project(self, multipliers: Array) -> Array:
        return multipliers  # steps that treat all entries alike keep them antisymmetric


class Rlt(Formulation):
    method = "rlt"
    # Its m² multipliers creep on long after the third digit of the bound has settled.
    default_rule: ClassVar[Rule | None] = Momentum(size=3, momentum=0.98, reach=7, tolerance=3e-4)
    problem: QuadraticTree

    def __init__(self, problem: QuadraticTree, dtype: np.dtype | None) -> None:
        self.problem = problem
        size, edges = problem.num_vertices - 1, problem.num_edges
        self.shape = edges, edges
        self.sizes = capacity(problem.num_vertices, 10, 4), capacity(edges, 48, 4)
        self.bucket = self.sizes
        self.numbers_per_run = 8 * self.sizes[1] ** 2
        rows, columns = np.random.default_rng(0).integers(edges, size=(2, _SAMPLE))
        sample = (problem.pair_costs[rows, columns] + problem.pair_costs[columns, rows]) / 2
        sample = sample[rows != columns] if edges > 1 else sample
        scale = spread(sample) or spread(problem.weights) or 1.0
        # Every tree has the same numbers of edges and of pairs, so these shifts change no choice.
        self.pair_shift = float(np.quantile(sample, 0.02))
        self.weight_shift = float(problem.weights.min()) - scale
        offset = size * self.weight_shift + size * (size - 1) * self.pair_shift
        extent = max(np.ptp(problem.weights), np.ptp(sample), _extent(problem.pair_costs))
        self.units = Units(scale, offset, choose_dtype(dtype, extent, scale))

    def relaxation(self) -> _Relaxation:
        problem, size = self.problem, self.sizes[1]
        costs = (problem.pair_costs + problem.pair_costs.T) / 2 - self.pair_shift
        np.fill_diagonal(costs, problem.weights + problem.pair_costs.diagonal() - self.weight_shift)
        dense = self.sizes[0] ** 2 < 64 * size
        graph = build_graph(
            problem.num_vertices,
            problem.edges,
            capacity=self.sizes,
            kernel="dense" if dense else "sparse",
        )
        return _Relaxation(graph, padded(self.units.scaled(costs), size, size))

    def start(self) -> np.ndarray:
        return self._symmetrising()

    def encode(self, multipliers: np.ndarray) -> np.ndarray:
        transfers = (multipliers - multipliers.T) / 2 - self._symmetrising()
        return padded(self.units.scaled(transfers), self.sizes[1], self.sizes[1])

    def decode(self, multipliers: np.ndarray) -> np.ndarray:
        real = multipliers[: self.shape[0], : self.shape[0]].astype(np.float64)
        upper = np.triu(real * self.units.scale + self._symmetrising(), 1)
        return upper - upper.T

    def certify(self, multipliers: np.ndarray) -> float:
        problem = self.problem
        added = multipliers + np.diag(problem.weights)
        exact = (added == 0) | (problem.pair_costs == 0)
        magnitude = np.abs(problem.pair_costs) + np.abs(added)
        costs = lowered(problem.pair_costs + added, magnitude, ~exact)
        trees = forced_tree_weights(problem.num_vertices, problem.edges, costs)
        prices = np.array([sum_down(weights) for weights in trees])
        return sum_down(prices[spanning_forest(problem.num_vertices, problem.edges, prices)])

    def _symmetrising(self) -> np.ndarray:
        return (self.problem.pair_costs.T - self.problem.pair_costs) / 2


class GilmoreLawler(Rlt):
    """The costs as they are given, with no transfers."""

    method = "gl"
    default_rule = None

    def start(self) -> np.ndarray:
        return np.zeros(self.shape)

    def decode(self, multipliers: np.ndarray) -> np.ndarray:
        return self.start()


def _extent(matrix: np.ndarray) -> float:
    """The range of the entries off the diagonal."""
    size = len(matrix)
    return float(np.ptp(matrix.ravel()[:-1].reshape(size - 1, size + 1)[:, 1:])) if size > 1 else 0
