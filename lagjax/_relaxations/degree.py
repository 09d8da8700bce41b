"""`degree`: the degree limits, dualised (Andrade, Lucena and Maculan, 2006).

On a dense graph the loop sees only a core of promising edges. The host prices the others and
certifies on the whole graph. A core that keeps failing grows, until it is the whole graph.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._problems import DegreeTree
from lagjax._relaxations.formulation import Snapshot
from lagjax._relaxations.linear import LinearFormulation, evaluation
from lagjax._relaxations.padding import capacity, padded
from lagjax._relaxations.protocol import Evaluation
from lagjax.rules import Momentum
from subproblems._clock import Budget
from subproblems._host_trees import entry_costs, spanning_forest
from subproblems._scalar import take
from subproblems.spanning_tree import Graph, build_graph, minimum_spanning_tree

_CORE_EDGES_PER_VERTEX = 4
_LEAST_CORE_SAVING = 8  # with fewer edges than this many cores, pricing costs more than it saves
_FIRST_PRICING = 25
_MOST_EXCESS = 0.1  # of the certified gain over the plain tree
_MOST_FAILURES = 2
_GROWTH = 4


class _Core(NamedTuple):
    graph: Graph
    weights: Any


class _Relaxation(NamedTuple):
    limits: Any
    whole: _Core | None
    pool: _Core | None = None
    fixings: Any = None

    def evaluate(self, multipliers: Array) -> Evaluation:
        graph, weights = self.pool or self.whole  # type: ignore[misc]
        penalties = take(multipliers, graph.tails) + take(multipliers, graph.heads)
        tree = minimum_spanning_tree(graph, weights + penalties[:-1], *(self.fixings or ()))
        ends = jnp.append(take(graph.tails, tree.indices), take(graph.heads, tree.indices))
        real = jnp.tile(tree.indices < len(weights), 2).astype(weights.dtype)
        violation = (-self.limits).at[ends].add(real, mode="promise_in_bounds")
        return evaluation(tree, weights, multipliers, violation)

    def project(self, multipliers: Array) -> Array:
        return jnp.maximum(multipliers, 0)


class Degree(LinearFormulation):
    method = "degree"
    default_rule = Momentum(size=3, momentum=0.9, reach=7)
    problem: DegreeTree
    core: np.ndarray | slice = slice(None)
    settled: Any = True  # whether the last pricing found nothing
    failures = 0  # pricings at which the core's value was far from the whole graph's

    def __init__(
        self, problem: DegreeTree, dtype: np.dtype | None, density: float = _CORE_EDGES_PER_VERTEX
    ) -> None:
        """The core has `density` edges for each vertex. If that saves little, there is none."""
        super().__init__(problem, dtype)
        self.shape = (problem.num_vertices,)
        self.density = density
        vertices = self.row_capacity = capacity(problem.num_vertices, 32)
        self.sizes = vertices, capacity(problem.num_edges, 4 * vertices)
        if problem.num_edges > _LEAST_CORE_SAVING * density * vertices:
            self.sizes = vertices, int(density) * vertices
            self.promise = np.full(1, np.inf, np.float32)
            self._price(problem.weights, self.first_tree)
        self.bucket = self.sizes, self.pool is None
        self.numbers_per_run = 8 * sum(self.sizes)

    def relaxation(self) -> _Relaxation:
        limits = padded(self._limits().astype(self.units.dtype), self.row_capacity)
        return _Relaxation(limits, self._layout() if self.pool is None else None)

    def decode_primal(self, primal: np.ndarray) -> np.ndarray:
        values = np.zeros(self.problem.num_edges)
        values[self.core] = primal[: len(values[self.core])]
        return values

    def select_primal(self, primal: np.ndarray) -> np.ndarray:
        return primal[self.core]

    def next_revision(self, iteration: int) -> float:
        if self.pool is None:
            return math.inf
        return _FIRST_PRICING + (2 * iteration if self.settled else 5 * iteration // 4)

    def revise(self, snapshot: Snapshot) -> bool:
        if self.pool is None:
            return False
        size, edges = self.problem.num_vertices, self.problem.edges
        costs = self._lagrangean_costs(self.decode(snapshot.best_multipliers))
        tree = spanning_forest(size, edges, costs)
        core_tree = spanning_forest(size, edges[self.core], costs[self.core])
        excesses = costs[self.core][core_tree] - costs[tree]
        self.settled = np.all(excesses <= 1e-6 * self.units.scale)
        if self.settled:
            return False
        # A core that holds no tree within the limits has no finite optimum, so the iterations
        # gain on paper what the whole graph does not confirm.
        self.failures += excesses.sum() > _MOST_EXCESS * (snapshot.proved - self.problem._floor)
        if self.failures > _MOST_FAILURES:
            self.successor = Degree(self.problem, self.units.dtype, _GROWTH * self.density)
        else:
            self._price(costs, tree)
        return True

    def begin(self, warm_start: np.ndarray | None, budget: Budget) -> np.ndarray:
        if self.pool is not None and warm_start is not None:
            costs = self._lagrangean_costs(np.maximum(warm_start, 0))
            self._price(costs, self.problem._cheapest(costs))
        return super().begin(warm_start, budget)

    def _price(self, costs: np.ndarray, tree: np.ndarray) -> None:
        """Make a core of `tree` and the edges that have come closest to entering one."""
        entry = entry_costs(self.problem.num_vertices, self.problem.edges, costs, tree)
        promise = np.minimum(self.promise, self.units.scaled(entry).astype(np.float32))
        # Edges of earlier trees outrank ties, so that the core cannot cycle.
        promise[tree] = np.minimum(promise, 0).min() - 1
        self.promise = promise
        self.core = np.sort(np.argpartition(promise, self.sizes[1])[: self.sizes[1]])
        self.pool = self._layout()

    def _layout(self) -> _Core:
        edges = self.problem.edges[self.core]
        graph = build_graph(self.problem.num_vertices, edges, capacity=self.sizes)
        return _Core(graph, self._weights(self.core, self.sizes[1]))

    def _penalties(self, multipliers: np.ndarray) -> tuple[np.ndarray, int]:
        tails, heads = self.problem.edges.T
        return multipliers[tails] + multipliers[heads], 2

    def _limits(self) -> np.ndarray:
        return np.minimum(self.problem.limits, self.problem.num_vertices)
