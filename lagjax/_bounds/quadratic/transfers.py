"""What the bounds share that move cost between a qmstp's pairs, then apply Gilmore–Lawler."""

from abc import abstractmethod
from types import ModuleType
from typing import Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.needs import Needs
from lagjax._bounds.padding import capacity, padded
from lagjax._bounds.parts import Priced
from lagjax._bounds.prices import Prices
from lagjax._bounds.units import Units, choose_dtype, spread
from lagjax._problems import QuadraticTree
from lagjax._util.rounding import lowered, row_sums_down
from subproblems.gilmore_lawler import prepared
from subproblems.host_trees import forced_tree_weights
from subproblems.kernels import PairArray
from subproblems.spanning_tree import Graph, build_graph
from subproblems.support.shapes import Matrix, Multipliers, PerPair

_SAMPLE = 10_000

Costs = TypeVar("Costs", Array, np.ndarray)  # on the device or on the host


def tree_cost(costs: PairArray, indices: Array) -> Array:
    """Padding indices lie outside the matrix, so they read as zero."""
    return jnp.sum(costs.at[indices[:, None], indices].get(mode="fill", fill_value=0))


def redistributed(
    costs: Costs, forced: Costs, count: float | Array, module: ModuleType = jnp
) -> Costs:
    """The forced edges' rows, shared out over the rows of all `count` edges of a tree (§4.4)."""
    rows = forced[:, None]
    shared = module.where(rows, costs, 0).sum(axis=0, keepdims=True)
    return module.where(rows, 0, costs) + shared / module.asarray(count, costs.dtype)


class Reformulation(Priced):
    problem: QuadraticTree

    def __init__(self, problem: QuadraticTree, dtype: np.dtype | None) -> None:
        self.problem = problem
        size = problem.num_vertices - 1
        edges = problem.num_edges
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

    @abstractmethod
    def _transfers(self, multipliers: Multipliers) -> np.ndarray:
        """At most a matrix whose addition to the costs raises no tree's cost."""

    def prices(self, multipliers: Multipliers) -> Prices:
        costs = self._redistributed(self._lowered_costs(multipliers))
        fixings = self.fixings
        own = np.arange(len(costs))[:, None]
        weights = forced_tree_weights(
            self.problem.num_vertices, self.problem.edges, costs, own, fixings
        )
        return Prices(np.empty(0), row_sums_down(weights))

    def _lowered_costs(self, multipliers: Multipliers) -> np.ndarray:
        problem = self.problem
        transfers = self._transfers(multipliers)
        added = transfers + np.diag(problem.weights)
        roundings = 2 * (
            (added != 0) & (problem.pair_costs != 0) | np.diag(transfers.diagonal() != 0)
        )
        magnitude = (
            np.abs(problem.pair_costs) + np.abs(transfers) + np.diag(np.abs(problem.weights))
        )
        return lowered(problem.pair_costs + added, magnitude, roundings)

    def _redistributed(self, costs: PerPair) -> np.ndarray:
        problem = self.problem
        if self.fixings is None or not self.fixings.forced.any():
            return costs
        shared = [
            redistributed(c, self.fixings.forced, problem._count, np) for c in (costs, abs(costs))
        ]
        return lowered(shared[0], shared[1], problem.num_vertices + 2)

    def _graph(self) -> Graph:
        dense = self.sizes[0] ** 2 < 64 * self.sizes[1]
        kernel: Literal["dense", "sparse"] = "dense" if dense else "sparse"
        problem = self.problem
        graph = build_graph(problem.num_vertices, problem.edges, capacity=self.sizes, kernel=kernel)
        return prepared(graph)

    def _scaled(self, pair_costs: PerPair) -> np.ndarray:
        """With the weights on the diagonal."""
        problem = self.problem
        costs = pair_costs - self.pair_shift
        np.fill_diagonal(costs, problem.weights + problem.pair_costs.diagonal() - self.weight_shift)
        return padded(self.units.scaled(costs), self.sizes[1], self.sizes[1])


def _extent(matrix: Matrix) -> float:
    """The range of the entries off the diagonal."""
    size = len(matrix)
    return float(np.ptp(matrix.ravel()[:-1].reshape(size - 1, size + 1)[:, 1:])) if size > 1 else 0


def reformulation_needs(problem: QuadraticTree) -> Needs:
    """Each edge has a row of costs, and a tree under them."""
    entries = problem.num_edges**2
    steps = problem.num_edges * problem.num_vertices**2
    opening = 1.2e-7 * entries + 1e-9 * steps
    closing = 1.4e-7 * entries + 1.7e-8 * steps
    return Needs.measured(opening, closing, 120 * entries)
