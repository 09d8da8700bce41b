"""What the bounds share that move cost between a qmstp's pairs, then apply Gilmore–Lawler."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from types import ModuleType
from typing import Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.layout import Units, capacity, choose_dtype, padded
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Stackable
from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._util.rounding import lowered, row_sums_down
from subproblems.gilmore_lawler import prepared
from subproblems.kernels import Held, PairArray
from subproblems.spanning_tree import Graph, build_graph
from subproblems.stacked_trees import forced_tree_weights
from subproblems.support.ragged import by_group, spread
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerPair

_SAMPLE = 10_000
_STACKED_ENTRIES = 2**17  # more would leave the cache


def tree_cost(costs: PairArray, indices: Array) -> Array:
    """Padding indices lie outside the matrix, so they read as zero."""
    return jnp.sum(costs.at[indices[:, None], indices].get(mode="fill", fill_value=0))


def redistributed(
    costs: Held, forced: Held, count: float | Array, module: ModuleType = jnp
) -> Held:
    """The forced edges' rows, shared out over the rows of all `count` edges of a tree (§4.4)."""
    rows = forced[:, None]
    shared = module.where(rows, costs, 0).sum(axis=0, keepdims=True)
    return module.where(rows, 0, costs) + shared / module.asarray(count, costs.dtype)


class Reformulation(Stackable):
    def __init__(self, problem: Problem, dtype: np.dtype | None) -> None:
        self.problem = problem
        self.ceiling = problem._ceiling
        given = problem._pair_costs
        self.pair_costs = np.zeros((problem.num_edges,) * 2) if given is None else given
        size = problem.num_vertices - 1
        edges = problem.num_edges
        self.sizes = capacity(problem.num_vertices, 10, 4), capacity(edges, 48, 4)
        self.bucket = self.sizes
        self.numbers_per_run = 8 * self.sizes[1] ** 2
        one, other = _sampled_pairs(edges)
        sample = np.sort(self.pair_costs.take(one) + self.pair_costs.take(other)) / 2
        scale = spread(sample) or spread(problem.weights) or abs(sample[0]) or 1.0
        # Every tree has the same numbers of edges and of pairs, so these shifts change no choice.
        self.pair_shift = float(np.quantile(sample, 0.02))
        self.weight_shift = float(problem.weights.min()) - scale
        offset = size * self.weight_shift + size * (size - 1) * self.pair_shift
        extent = max(np.ptp(problem.weights), np.ptp(sample), _extent(self.pair_costs))
        self.units = Units(scale, offset, choose_dtype(dtype, extent, scale))

    @abstractmethod
    def _transfers(self, multipliers: Multipliers) -> np.ndarray:
        """At most a matrix whose addition to the costs raises no tree's cost."""

    def prices(self, multipliers: Multipliers) -> Prices:
        return self._prices_alike([(self, multipliers)])[0]

    @classmethod
    def prices_together(
        cls, members: Sequence[Self], multipliers: Sequence[Multipliers]
    ) -> list[Prices]:
        def shape(pair: tuple[Self, Multipliers]) -> tuple[int, int]:
            return pair[0].problem.num_vertices, pair[0].problem.num_edges

        return by_group(cls._prices_alike, list(zip(members, multipliers, strict=True)), shape)

    @classmethod
    def _prices_alike(cls, pairs: Sequence[tuple[Self, Multipliers]]) -> list[Prices]:
        """The members have the same numbers of vertices and edges, and the same fixings."""
        first, _ = pairs[0]
        size = first.problem.num_edges
        step = max(_STACKED_ENTRIES // size**2, 1)
        if len(pairs) > step:
            return [*cls._prices_alike(pairs[:step]), *cls._prices_alike(pairs[step:])]
        costs = [member._redistributed(member._lowered_costs(own)) for member, own in pairs]
        edges = np.array([member.problem.edges for member, _ in pairs])
        own = np.tile(np.arange(size), len(pairs))[:, None]
        rows = costs[0] if len(costs) == 1 else np.concatenate(costs)
        weights = forced_tree_weights(
            first.problem.num_vertices, edges, rows, own, first._inner_fixings
        )
        return [Prices(np.empty(0), each) for each in row_sums_down(weights).reshape(-1, size)]

    @property
    def _inner_fixings(self) -> Fixings | None:
        """Those that bind each edge's own tree."""
        return self.fixings

    def _lowered_costs(self, multipliers: Multipliers) -> np.ndarray:
        problem = self.problem
        transfers = self._transfers(multipliers)
        added = transfers + np.diag(problem.weights)
        roundings = 2 * ((added != 0) & (self.pair_costs != 0) | np.diag(transfers.diagonal() != 0))
        magnitude = np.abs(self.pair_costs) + np.abs(transfers) + np.diag(np.abs(problem.weights))
        return lowered(self.pair_costs + added, magnitude, roundings)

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
        np.fill_diagonal(costs, problem.weights + self.pair_costs.diagonal() - self.weight_shift)
        return padded(self.units.scaled(costs), self.sizes[1], self.sizes[1])


@lru_cache(maxsize=8)
def _sampled_pairs(size: int) -> tuple[Indices, Indices]:
    """Places off the diagonal of a flat matrix, and their mirror images."""
    rows, columns = np.random.default_rng(0).integers(size, size=(2, _SAMPLE))
    distinct = (rows != columns) | (size == 1)
    return (rows * size + columns)[distinct], (columns * size + rows)[distinct]


def _extent(matrix: Matrix) -> float:
    """The range of the entries off the diagonal."""
    size = len(matrix)
    return float(np.ptp(matrix.ravel()[:-1].reshape(size - 1, size + 1)[:, 1:])) if size > 1 else 0


def reformulation_needs(problem: Problem) -> Needs:
    """Each edge has a row of costs, and a tree under them."""
    entries = problem.num_edges**2
    steps = problem.num_edges * problem.num_vertices**2
    opening = 1.2e-7 * entries + 1e-9 * steps
    closing = 1.4e-7 * entries + 1.7e-8 * steps
    return Needs.measured(opening, closing, 120 * entries)
